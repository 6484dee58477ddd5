//! Links to an entity: to send, to receive, and to manage its locks.

use std::time::Duration;

use fe2o3_amqp::link::CreditMode;
use fe2o3_amqp::session::SessionHandle;
use fe2o3_amqp::types::definitions::{ReceiverSettleMode, SenderSettleMode};
use fe2o3_amqp::types::messaging::Source;
use fe2o3_amqp::types::primitives::{SimpleValue, Symbol, Value};
use fe2o3_amqp::{Receiver, Sender};
use ferrybox_core::Error;
use ferrybox_core::transport::within;
use futures_util::FutureExt;

use crate::connection::{Connection, REQUEST_TIME};
use crate::entity::Entity;
use crate::failure::{found_no_free_session, no_receiver, no_sender, unavailable};
use crate::requests::{Node, unique_name};

const SESSION_FILTER: &str = "com.microsoft:session-filter";
/// How long the service looks for a session that has messages and no reader.
const SESSION_WAIT: Duration = Duration::from_secs(30);

fn address(connection: &Connection, entity: &Entity) -> String {
    format!("amqps://{}/{entity}", connection.config.host)
}

pub(crate) struct Outlet {
    pub(crate) sender: Sender,
    session: SessionHandle<()>,
}

impl Outlet {
    pub(crate) async fn open(connection: &Connection, entity: &Entity) -> Result<Self, Error> {
        let attempted = format!("send to {entity}");
        let opening = async {
            let mut session = connection.session_for(entity).await?;
            let sender = Sender::builder().name(unique_name()).target(address(connection, entity));
            let sender = sender.sender_settle_mode(SenderSettleMode::Unsettled);
            let sender = sender.attach(&mut session).await;
            Ok(Self { sender: sender.map_err(|cause| no_sender(&attempted, cause))?, session })
        };
        within(REQUEST_TIME, &attempted, opening.boxed()).await
    }

    /// The service ends a link that has been idle for ten minutes.
    pub(crate) fn has_ended(&mut self) -> bool {
        self.session.is_ended() || self.sender.on_detach().now_or_never().is_some()
    }
}

/// A link whose messages are locked until they are settled. It gets none until it gives credit.
pub(crate) struct Inlet {
    pub(crate) receiver: Receiver,
    /// The Service Bus session that it has locked.
    pub(crate) session_id: Option<String>,
    _session: SessionHandle<()>,
}

impl Inlet {
    pub(crate) async fn open(connection: &Connection, entity: &Entity) -> Result<Self, Error> {
        let attaching = Self::attach(connection, entity, false).boxed();
        within(REQUEST_TIME, &format!("read {entity}"), attaching).await
    }

    /// Waits for a session that has messages and no reader. `None` if none turns up for a while.
    pub(crate) async fn next_session(
        connection: &Connection,
        entity: &Entity,
    ) -> Result<Option<Self>, Error> {
        let attaching = Self::attach(connection, entity, true).boxed();
        match within(SESSION_WAIT + REQUEST_TIME, &format!("read {entity}"), attaching).await {
            Err(error) if found_no_free_session(&error) => Ok(None),
            attached => attached.map(Some),
        }
    }

    async fn attach(
        connection: &Connection,
        entity: &Entity,
        in_session: bool,
    ) -> Result<Self, Error> {
        let attempted = format!("read {entity}");
        let mut session = connection.session_for(entity).await?;
        let mut source = Source::builder().address(address(connection, entity));
        let mut link = Receiver::builder()
            .name(unique_name())
            .sender_settle_mode(SenderSettleMode::Unsettled)
            .receiver_settle_mode(ReceiverSettleMode::Second)
            .credit_mode(CreditMode::Manual);
        if in_session {
            source = source.add_to_filter_using_legacy_format(SESSION_FILTER, Value::Null);
            let wait = Value::Uint(SESSION_WAIT.as_millis() as u32);
            link = link.properties([("com.microsoft:timeout".into(), wait)].into_iter().collect());
        }
        let receiver = link.source(source.build()).attach(&mut session).await;
        let receiver = receiver.map_err(|cause| no_receiver(&attempted, cause))?;
        let session_id = session_id(&receiver);
        if in_session && session_id.is_none() {
            return Err(unavailable(attempted, "the service did not name the session"));
        }
        Ok(Self { receiver, session_id, _session: session })
    }

    /// It returns once the service has answered, and so has seen what was settled before.
    pub(crate) async fn close(self) {
        let Self { receiver, _session, .. } = self;
        drop(tokio::time::timeout(Duration::from_secs(2), receiver.close()).await);
    }
}

fn session_id(receiver: &Receiver) -> Option<String> {
    let filter = receiver.source().as_ref()?.filter.as_ref()?.get(&Symbol::from(SESSION_FILTER))?;
    let value = if let Value::Described(described) = filter { &described.value } else { filter };
    if let Value::String(id) = value { Some(id.clone()) } else { None }
}

/// An entity's `$management` node, which is opened when it is needed.
pub(crate) struct Steward<'c> {
    connection: &'c Connection,
    pub(crate) entity: Entity,
    node: tokio::sync::Mutex<Option<Node>>,
}

impl<'c> Steward<'c> {
    pub(crate) fn new(connection: &'c Connection, entity: Entity) -> Self {
        Self { connection, entity, node: tokio::sync::Mutex::default() }
    }

    /// `link` names the link that holds the locks in question.
    pub(crate) async fn ask(
        &self,
        operation: &str,
        link: Option<&str>,
        body: Value,
    ) -> Result<Value, Error> {
        let attempted = format!("{} on {}", operation.replace('-', " "), self.entity);
        let mut headers = vec![
            ("operation", format!("com.microsoft:{operation}").into()),
            ("type", "entity-mgmt".into()),
            ("com.microsoft:server-timeout", SimpleValue::Uint(REQUEST_TIME.as_millis() as u32)),
        ];
        headers.extend(link.map(|link| ("associated-link-name", link.into())));
        let asking = async {
            let mut kept = self.node.lock().await;
            let mut node = match kept.take() {
                Some(node) => node,
                None => {
                    let session = self.connection.session_for(&self.entity).await?;
                    Node::open(session, &format!("{}/$management", self.entity)).await?
                }
            };
            let answer = node.ask(&attempted, headers, body).await?;
            *kept = Some(node);
            Ok(answer)
        };
        within(REQUEST_TIME, &attempted, asking.boxed()).await
    }
}
