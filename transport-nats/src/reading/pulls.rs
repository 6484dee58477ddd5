//! Pulls from one consumer.
//!
//! It speaks the pull protocol itself. The client's own stream prefetches messages that it neither
//! keeps alive nor returns at the end, which would hold their shard until the ack wait is over.

use std::time::Duration;

use async_nats::jetstream::consumer::Info;
use async_nats::{StatusCode, Subject, Subscriber};
use ferrybox_core::Error;
use ferrybox_core::bytes::Bytes;
use ferrybox_core::transport::Received;
use futures_util::StreamExt;
use tokio::time::Instant;

use super::early::Place;
use super::failed;
use crate::client::Config;
use crate::wire;

const IDLE_LIFE: Duration = Duration::from_secs(5);
/// While messages flow, pulls are short enough to be waited out at the end. In a cluster, what is on
/// its way between servers would otherwise be lost until the ack wait is over.
const BUSY_LIFE: Duration = Duration::from_millis(250);
const LARGEST_BATCH: usize = 256;
/// What a pull aims at, going by the largest message of the last one.
const BATCH_BYTES: usize = 1 << 20;

/// One delivery.
pub(super) struct Pulled {
    /// Where to acknowledge it.
    pub(super) reply: Subject,
    pub(super) place: Place,
    pub(super) bytes: usize,
    pub(super) received: Received,
}

pub(super) struct Pulls {
    client: async_nats::Client,
    request: Subject,
    /// A request that changes nothing.
    echo: Subject,
    inbox: Option<(Subject, Subscriber)>,
    largest_batch: usize,
    longest_life: Duration,
    batch: usize,
    /// Messages still to come from the open pull.
    expected: usize,
    ends_at: Instant,
    /// NATS 2.9 can let a pull end without a word.
    lost_at: Instant,
    /// The size of the largest message since the last pull was sent.
    largest_seen: Option<usize>,
}

impl Pulls {
    pub(super) fn new(
        client: async_nats::Client,
        config: &Config,
        info: &Info,
        share: usize,
    ) -> Self {
        // A consumer may have limits of its own, or its server's.
        let own_batch = usize::try_from(info.config.max_batch).ok().filter(|most| *most > 0);
        let limits = [own_batch, config.max_batch].into_iter().flatten();
        let own_life = Some(info.config.max_expires).filter(|longest| !longest.is_zero());
        let (api, Info { stream_name, name, .. }) = (config.api(), info);
        Self {
            client,
            request: format!("{api}.CONSUMER.MSG.NEXT.{stream_name}.{name}").into(),
            echo: format!("{api}.CONSUMER.INFO.{stream_name}.{name}").into(),
            inbox: None,
            largest_batch: limits.fold(share.clamp(1, LARGEST_BATCH), usize::min),
            longest_life: own_life.unwrap_or(IDLE_LIFE),
            batch: 1,
            expected: 0,
            ends_at: Instant::now(),
            lost_at: Instant::now(),
            largest_seen: None,
        }
    }

    /// Sends a pull, unless one is open.
    pub(super) async fn ask(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        if self.expected > 0 {
            return Ok(());
        }
        let (inbox, _) = match &mut self.inbox {
            Some(open) => open,
            closed => {
                let inbox = Subject::from(self.client.new_inbox());
                closed.insert((inbox.clone(), self.client.subscribe(inbox).await.map_err(failed)?))
            }
        };
        let life = if self.largest_seen.is_some() { BUSY_LIFE } else { IDLE_LIFE };
        let life = life.min(self.longest_life);
        if let Some(bytes) = self.largest_seen {
            self.batch = (BATCH_BYTES / bytes.max(1)).clamp(1, self.largest_batch);
        }
        let body = format!(r#"{{"batch":{},"expires":{}}}"#, self.batch, life.as_nanos());
        let asking =
            self.client.publish_with_reply(self.request.clone(), inbox.clone(), body.into());
        asking.await.map_err(failed)?;
        (self.expected, self.largest_seen) = (self.batch, None);
        (self.ends_at, self.lost_at) = (now + life, now + life + life / 4);
        Ok(())
    }

    /// The next delivery, or `None` at the end of a pull. Safe to cancel.
    pub(super) async fn next(&mut self) -> Result<Option<Pulled>, Error> {
        let Some((_, subscriber)) = &mut self.inbox else { return std::future::pending().await };
        let message = tokio::select! {
            biased;
            message = subscriber.next() => message.ok_or_else(|| failed("the connection was closed"))?,
            () = tokio::time::sleep_until(self.lost_at), if self.expected > 0 => {
                self.expected = 0;
                return Ok(None);
            }
        };
        let Some(reply) = message.reply else {
            self.expected = 0;
            let description = message.description.unwrap_or_default();
            // The end of a pull, or a new leader that has forgotten it.
            if message.status == Some(StatusCode::TIMEOUT) || description.contains("Leadership") {
                return Ok(None);
            }
            let status = message.status.map(|status| format!("{status} ")).unwrap_or_default();
            return Err(failed(format!("the server answered {status}{description}")));
        };
        self.expected = self.expected.saturating_sub(1);
        self.largest_seen = self.largest_seen.max(Some(message.length));
        let (stream, place) = read_reply(&reply)
            .ok_or_else(|| failed(format!("{reply:?} is no place to acknowledge")))?;
        let mut wire = wire::read(message.headers.as_ref(), message.payload);
        wire.set_property("subject", message.subject.as_str());
        wire.set_property("position", format!("{stream}/{}", place.in_stream));
        Ok(Some(Pulled { reply, place, bytes: message.length, received: Received::Wire(wire) }))
    }

    /// Stops pulling, and adds to `unread` where to return what has still come.
    pub(super) async fn close(&mut self, unread: &mut Vec<Subject>) -> Result<(), Error> {
        let ends_soon = self.ends_at <= Instant::now() + BUSY_LIFE;
        while ends_soon
            && self.expected > 0
            && let Ok(Some(pulled)) = self.next().await
        {
            unread.push(pulled.reply);
        }
        self.expected = 0;
        let Some((_, subscriber)) = &mut self.inbox else { return Ok(()) };
        // The client's own drain drops what is on its way. The server reads a limit that is too long
        // as "now", while the client goes on listening, until an answer shows that no more can come.
        subscriber.unsubscribe_after(u64::MAX).await.map_err(failed)?;
        let _ = self.client.request(self.echo.clone(), Bytes::new()).await;
        subscriber.drain().await.map_err(failed)?;
        while let Some(message) = subscriber.next().await {
            unread.extend(message.reply);
        }
        self.inbox = None;
        Ok(())
    }
}

/// Reads `$JS.ACK.<stream>.<consumer>.<deliveries>.<stream sequence>.<consumer sequence>.…`. The
/// longer form has a domain and an account first.
fn read_reply(reply: &str) -> Option<(&str, Place)> {
    let is_long = reply.split('.').count() > 9;
    let mut tokens = reply.split('.').skip(if is_long { 4 } else { 2 });
    let (stream, _consumer) = (tokens.next()?, tokens.next()?);
    let mut number = || tokens.next()?.parse::<u64>().ok();
    Some((stream, Place { is_first: number()? == 1, in_stream: number()?, delivery: number()? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_a_reply_subject_are_read() {
        let place = |is_first| Place { is_first, in_stream: 40, delivery: 7 };
        assert_eq!(read_reply("$JS.ACK.S.x-0.1.40.7.1700.3"), Some(("S", place(true))));
        assert_eq!(read_reply("$JS.ACK.hub.A.S.x-0.2.40.7.1700.3.r"), Some(("S", place(false))));
        assert_eq!(read_reply("_INBOX.a"), None);
    }
}
