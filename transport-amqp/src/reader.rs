//! Reads one queue, on a channel of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use ferrybox_core::transport::{Settle, Sink};
use ferrybox_core::{Error, ErrorKind};
use futures_util::StreamExt;
use futures_util::future::join_all;
use lapin::options::BasicAckOptions;
use lapin::{Acker, Channel, Connection};
use tokio::sync::{mpsc, oneshot};

use crate::connect::{failed, short};
use crate::{probe, topology, wire};

/// How long running handlers get to finish before the queue goes to another instance.
const HANDOVER_TIME: Duration = Duration::from_secs(1);
/// Each lost connection gives back all that was prefetched.
const MANY_RETURNS: u64 = 2;
const ACKS_AT_ONCE: usize = 256;

/// What a reader shares with its deliveries and its consumer.
#[derive(Default)]
pub(crate) struct Progress {
    revoked: AtomicBool,
    /// Only the active consumer of a queue gets messages, and it is not told otherwise.
    pub(crate) is_active: AtomicBool,
}

pub(crate) struct Reader {
    queue: String,
    channel: Channel,
    consumer: lapin::Consumer,
    pub(crate) progress: Arc<Progress>,
}

impl Reader {
    pub(crate) async fn open(
        connection: &Connection,
        queue: &str,
        prefetch: u16,
    ) -> Result<Self, Error> {
        let failed = |cause| failed(format!("read the queue {queue:?}"), cause);
        let channel = topology::open(connection).await?;
        channel.basic_qos(prefetch, Default::default()).await.map_err(failed)?;
        let consumer = channel
            .basic_consume(short(queue)?, "".into(), Default::default(), Default::default())
            .await;
        Ok(Self {
            queue: queue.to_owned(),
            consumer: consumer.map_err(failed)?,
            channel,
            progress: Arc::default(),
        })
    }

    /// Feeds the sink until `stop` is dropped. It ends by closing the channel, which returns what is
    /// unsettled in order. Cancelling would let another consumer start before that.
    pub(crate) async fn run(
        mut self,
        sink: Sink,
        mut stop: oneshot::Receiver<()>,
    ) -> Result<(), Error> {
        let attempted = format!("read the queue {:?}", self.queue);
        let queue = &self.queue;
        let (acks, mut ackers) = mpsc::unbounded_channel();
        let (progress, consumer, channel) =
            (&self.progress, &mut self.consumer, self.channel.status());
        let receiving = async {
            let (acks, mut has_warned) = (acks, false);
            loop {
                let next = async {
                    sink.room().await;
                    consumer.next().await
                };
                let delivery = tokio::select! {
                    biased;
                    _ = &mut stop => break,
                    delivery = next => delivery,
                };
                let cancelled = || {
                    Error::new(
                        ErrorKind::Unavailable,
                        &attempted,
                        "the broker ended the subscription",
                    )
                };
                let mut delivery =
                    delivery.ok_or_else(cancelled)?.map_err(|cause| failed(&attempted, cause))?;
                progress.is_active.store(true, SeqCst);
                if probe::is_probe(&delivery.properties) {
                    let _ = acks.send(delivery.acker);
                    continue;
                }
                let returns = wire::returns(&delivery.properties);
                if returns >= MANY_RETURNS && !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(
                        queue,
                        returns,
                        "a message has been given back unhandled several times; a policy's \
                         delivery-limit drops it, as does RabbitMQ 4 after 20 on others' queues"
                    );
                }
                let received = wire::read(&mut delivery);
                let unsettled = Unsettled {
                    acker: delivery.acker,
                    acks: acks.clone(),
                    progress: progress.clone(),
                    channel: channel.clone(),
                };
                sink.deliver(received, unsettled);
            }
            progress.revoked.store(true, SeqCst);
            drop(acks);
            tokio::time::sleep(HANDOVER_TIME).await;
            Ok::<(), Error>(())
        };
        // This ends first once no delivery is held any more.
        let acknowledging = async {
            let mut settled: Vec<Acker> = Vec::new();
            while ackers.recv_many(&mut settled, ACKS_AT_ONCE).await > 0 {
                join_all(settled.iter().map(|acker| acker.ack(BasicAckOptions::default()))).await;
                settled.clear();
            }
        };
        tokio::select! {
            biased;
            received = receiving => received?,
            () = acknowledging => {}
        }
        self.channel.close(200, "OK".into()).await.map_err(|cause| failed(attempted, cause))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.progress.revoked.store(true, SeqCst);
    }
}

struct Unsettled {
    acker: Acker,
    acks: mpsc::UnboundedSender<Acker>,
    progress: Arc<Progress>,
    /// While the sink is full, the reader does not notice that its channel has closed.
    channel: lapin::ChannelStatus,
}

impl Settle for Unsettled {
    fn ack(self: Box<Self>) {
        let _ = self.acks.send(self.acker);
    }

    fn is_revoked(&self) -> bool {
        self.progress.revoked.load(SeqCst) || !self.channel.connected()
    }
}
