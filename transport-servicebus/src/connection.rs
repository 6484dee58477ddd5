//! One AMQP connection, which keeps its tokens fresh and notices when the service falls silent.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use fe2o3_amqp::connection::ConnectionHandle;
use fe2o3_amqp::sasl_profile::SaslProfile;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::primitives::{SimpleValue, Timestamp as AmqpTime, Value};
use ferrybox_core::Error;
use ferrybox_core::jiff::Timestamp;
use ferrybox_core::transport::within;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::entity::Entity;
use crate::failure::unavailable;
use crate::requests::{Node, unique_name};
use crate::tls;

/// How long the service may take over a request. The client itself waits for ever.
pub(crate) const REQUEST_TIME: Duration = Duration::from_secs(15);
const CONNECTING: &str = "connect to Service Bus";
/// These two are what Microsoft's clients ask for.
const IDLE_MILLISECONDS: u32 = 120_000;
const FRAME_BYTES: u32 = 65_536;
const MOST_CHANNELS: u16 = 4999;
/// Beyond this many entities, the connection is replaced.
const MOST_TOKENS: usize = 1024;

pub(crate) struct Connection {
    pub(crate) config: Arc<Config>,
    handle: Mutex<ConnectionHandle<()>>,
    tokens: Mutex<Tokens>,
    failure: OnceLock<Error>,
    failed: CancellationToken,
}

#[derive(Default)]
struct Tokens {
    node: Option<Node>,
    renew_at: HashMap<Entity, Timestamp>,
}

impl Connection {
    pub(crate) async fn open(config: &Arc<Config>) -> Result<Arc<Self>, Error> {
        let handle =
            within(REQUEST_TIME.min(config.lock), CONNECTING, connect(config).boxed()).await?;
        let connection = Arc::new(Self {
            config: config.clone(),
            handle: Mutex::new(handle),
            tokens: Mutex::default(),
            failure: OnceLock::new(),
            failed: CancellationToken::new(),
        });
        tokio::spawn(keep(Arc::downgrade(&connection), config.lock / 6));
        Ok(connection)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failed.is_cancelled() || self.handle.try_lock().is_ok_and(|handle| handle.is_closed())
    }

    /// Runs `work`, unless the connection fails first. It is boxed, since the client's futures are
    /// so large that a few layers of them overflow a debug build's stack.
    pub(crate) async fn guard<T>(&self, work: BoxFuture<'_, Result<T, Error>>) -> Result<T, Error> {
        let lost = || unavailable("reach Service Bus", "the connection was lost");
        let done = self.failed.run_until_cancelled(work).await;
        done.unwrap_or_else(|| Err(self.failure.get().cloned().unwrap_or_else(lost)))
    }

    fn fail(&self, error: Error) {
        drop(self.failure.set(error));
        self.failed.cancel();
    }

    async fn begin(&self) -> Result<SessionHandle<()>, Error> {
        let begun = fe2o3_amqp::Session::begin(&mut *self.handle.lock().await).await;
        begun.map_err(|cause| {
            let error = unavailable("reach Service Bus", cause);
            self.fail(error.clone());
            error
        })
    }

    /// An AMQP session for links to `entity`. Each link has its own, so that none waits for another.
    pub(crate) async fn session_for(&self, entity: &Entity) -> Result<SessionHandle<()>, Error> {
        self.authorize(entity).boxed().await?;
        self.begin().await
    }

    async fn authorize(&self, entity: &Entity) -> Result<(), Error> {
        let mut tokens = self.tokens.lock().await;
        if tokens.renew_at.get(entity).is_some_and(|time| Timestamp::now() < *time) {
            return Ok(());
        }
        if tokens.renew_at.len() > MOST_TOKENS {
            self.fail(unavailable("reach Service Bus", "the connection has too many destinations"));
        }
        let audience = format!("sb://{}/{entity}", self.config.host);
        let token = self.config.login.token(&audience).await?;
        let kind = if token.is_signature { "servicebus.windows.net:sastoken" } else { "jwt" };
        let expiry = AmqpTime::from_milliseconds(token.expires_at.as_millisecond());
        let headers = vec![
            ("operation", "put-token".into()),
            ("type", kind.into()),
            ("name", audience.into()),
            ("expiration", SimpleValue::Timestamp(expiry)),
        ];
        // It is put back only after an answer, so a request that was dropped leaves nothing behind.
        let mut node = match tokens.node.take() {
            Some(node) => node,
            None => Node::open(self.begin().await?, "$cbs").await?,
        };
        node.ask(&format!("log in for {entity}"), headers, Value::String(token.text)).await?;
        tokens.node = Some(node);
        tokens.renew_at.insert(entity.clone(), token.renew_at);
        Ok(())
    }

    /// Beginning a session costs the service nothing, and shows that it answers.
    async fn ping(&self) -> Result<(), Error> {
        let pinging = async { self.begin().await.map(drop) };
        within(self.config.lock / 2, "reach Service Bus", pinging).await
    }

    async fn renew_tokens(&self) {
        let entities: Vec<_> = self.tokens.lock().await.renew_at.keys().cloned().collect();
        for entity in entities {
            // If it stays so, the service ends the links, and opening them again says why.
            if let Err(error) =
                within(REQUEST_TIME, "log in", self.authorize(&entity).boxed()).await
            {
                tracing::debug!(%error, "a token was not renewed");
                if !error.is_transient() {
                    self.tokens.lock().await.renew_at.remove(&entity);
                }
            }
        }
    }

    pub(crate) async fn close(&self) {
        drop(self.handle.lock().await.close().await);
    }
}

async fn keep(connection: Weak<Connection>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        let Some(connection) = connection.upgrade().filter(|one| !one.failed.is_cancelled()) else {
            return;
        };
        match connection.ping().await {
            Ok(()) => connection.renew_tokens().await,
            Err(error) => connection.fail(error),
        }
    }
}

async fn connect(config: &Config) -> Result<ConnectionHandle<()>, Error> {
    let socket = TcpStream::connect((config.host.trim_matches(['[', ']']), config.port)).await;
    let socket = socket.map_err(|cause| unavailable(CONNECTING, cause))?;
    socket.set_nodelay(true).map_err(|cause| unavailable(CONNECTING, cause))?;
    let builder = fe2o3_amqp::Connection::builder()
        .container_id(unique_name())
        .hostname(config.host.as_str())
        .sasl_profile(SaslProfile::Anonymous)
        .max_frame_size(FRAME_BYTES)
        .channel_max(MOST_CHANNELS)
        .idle_time_out(IDLE_MILLISECONDS);
    let opened = match config.is_emulator {
        true => builder.open_with_stream(socket).await,
        false => builder.open_with_stream(tls::secure(config, CONNECTING, socket).await?).await,
    };
    opened.map_err(|cause| unavailable(CONNECTING, cause))
}
