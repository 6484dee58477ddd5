//! A loopback proxy that can cut or silently stall its connections, or change what the server says.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Pass,
    /// Closes every connection, and each new one.
    Cut,
    /// Keeps connections open, and passes nothing on.
    Stall,
}

/// Changes one piece of what the server sends.
pub type Rewrite = fn(&mut Vec<u8>);

pub struct Proxy {
    port: u16,
    target: Arc<watch::Sender<String>>,
    mode: watch::Sender<Mode>,
    allowance: Allowance,
    rewrite: Arc<Mutex<Option<Rewrite>>>,
    accepting: JoinHandle<()>,
}

/// How many more bytes may pass before the proxy stalls, if that is limited.
#[derive(Clone)]
struct Allowance(Arc<Mutex<Option<usize>>>, watch::Sender<Mode>);

impl Allowance {
    fn spend(&self, bytes: usize) {
        let mut left = self.0.lock();
        let Some(before) = *left else { return };
        *left = before.checked_sub(bytes);
        if left.is_none() {
            self.1.send_replace(Mode::Stall);
        }
    }
}

/// The `host:port` part of a URL.
fn address(url: &str) -> &str {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    let rest = rest.rsplit_once('@').map_or(rest, |(_, rest)| rest);
    rest.split(['/', '?']).next().unwrap_or(rest)
}

impl Proxy {
    /// A proxy that leads nowhere until [`front`](Self::front) is called.
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let port = listener.local_addr().expect("an address").port();
        let (target, mode) =
            (Arc::new(watch::Sender::new(String::new())), watch::Sender::new(Mode::Pass));
        let allowance = Allowance(Arc::default(), mode.clone());
        let (to, modes, shared) = (target.clone(), mode.subscribe(), allowance.clone());
        let rewrite = Arc::<Mutex<_>>::default();
        let rewrites = rewrite.clone();
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (allowance, rewrite) = (shared.clone(), rewrites.clone());
                connections.spawn(relay(client, to.clone(), modes.clone(), allowance, rewrite));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { port, target, mode, allowance, rewrite, accepting }
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Leads to the server at `url`, and returns the URL that goes through the proxy.
    pub fn front(&self, url: &str) -> String {
        self.target.send_replace(address(url).to_owned());
        url.replacen(address(url), &format!("127.0.0.1:{}", self.port), 1)
    }

    pub fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    /// Stalls once about this many more bytes have passed.
    pub fn stall_after(&self, bytes: usize) {
        *self.allowance.0.lock() = Some(bytes);
    }

    pub fn rewrite_answers(&self, rewrite: Option<Rewrite>) {
        *self.rewrite.lock() = rewrite;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn relay(
    mut client: TcpStream,
    target: Arc<watch::Sender<String>>,
    mut mode: watch::Receiver<Mode>,
    allowance: Allowance,
    rewrite: Arc<Mutex<Option<Rewrite>>>,
) -> std::io::Result<()> {
    // One that comes during a stall is led to wherever the server is afterwards.
    let _ = mode.wait_for(|mode| *mode != Mode::Stall).await;
    let target = target.borrow().clone();
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let up = copy(from_client, to_server, mode.clone(), &allowance, || None);
    let down = copy(from_server, to_client, mode.clone(), &allowance, || *rewrite.lock());
    tokio::select! {
        biased;
        _ = mode.wait_for(|mode| *mode == Mode::Cut) => Ok(()),
        ended = up => ended,
        ended = down => ended,
    }
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut mode: watch::Receiver<Mode>,
    allowance: &Allowance,
    rewrite: impl Fn() -> Option<Rewrite>,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let count = from.read(&mut buffer).await?;
        allowance.spend(count);
        if mode.wait_for(|mode| *mode != Mode::Stall).await.is_err() || count == 0 {
            return Ok(());
        }
        match rewrite() {
            None => to.write_all(&buffer[..count]).await?,
            Some(rewrite) => {
                let mut piece = buffer[..count].to_vec();
                rewrite(&mut piece);
                to.write_all(&piece).await?;
            }
        }
    }
}
