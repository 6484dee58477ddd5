//! Divides the shards among the instances of a subscription.
//!
//! Each one regularly asks the server about the first consumer, and has the answer sent to an inbox
//! that all of them read, under its own name. So they hear of each other with no further right.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use async_nats::jetstream::consumer::Info;
use async_nats::{Subject, Subscriber};
use ferrybox_core::Error;
use ferrybox_core::bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::time::Instant;

use super::failed;
use crate::client::Config;

const LONGEST_SILENCE: Duration = Duration::from_secs(4);
const BEATS_IN_A_SILENCE: u32 = 4;
/// How long a newcomer waits for the others to greet it.
const GREETING_TIME: Duration = Duration::from_millis(50);
const LEAVING: &str = "/leaves";

/// An instance's rank among the members, and their number.
type Seat = Option<(usize, usize)>;

pub(super) struct Members {
    client: async_nats::Client,
    subscriber: Subscriber,
    request: Subject,
    inbox: String,
    name: String,
    silence: Duration,
    /// When each of the others was last heard.
    others: BTreeMap<String, Instant>,
    seat: watch::Sender<Seat>,
}

impl Members {
    pub(super) async fn join(
        client: async_nats::Client,
        config: &Config,
        first: &Info,
    ) -> Result<Self, Error> {
        let own = client.new_inbox();
        let (prefix, name) = own.rsplit_once('.').unwrap_or(("_INBOX", &own));
        // Leaf nodes can join two domains that have streams of one name.
        let domain = config.domain.clone().or(client.server_info().domain).unwrap_or_default();
        let (stream, consumer) = (&first.stream_name, &first.name);
        let inbox = format!("{prefix}.{domain}/{stream}/{consumer}");
        Ok(Self {
            subscriber: client.subscribe(format!("{inbox}.*")).await.map_err(failed)?,
            client,
            request: format!("{}.CONSUMER.INFO.{stream}.{consumer}", config.api()).into(),
            inbox,
            name: name.to_owned(),
            silence: config.ack_wait.min(LONGEST_SILENCE),
            others: BTreeMap::new(),
            seat: watch::Sender::new(None),
        })
    }

    pub(super) fn turn_at(&self, shard: usize) -> Turn {
        Turn { shard, seat: self.seat.subscribe() }
    }

    pub(super) async fn run(&mut self) -> Result<Infallible, Error> {
        self.say("").await?;
        let greeted = Instant::now() + GREETING_TIME;
        let mut beats = tokio::time::interval_at(greeted, self.silence / BEATS_IN_A_SILENCE);
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                answer = self.subscriber.next() => {
                    let answer = answer.ok_or_else(|| failed("the connection was closed"))?;
                    self.hear(answer.subject.rsplit('.').next().unwrap_or_default()).await?;
                }
                _ = beats.tick() => self.say("").await?,
            }
            if Instant::now() >= greeted {
                self.take_seat();
            }
        }
    }

    async fn hear(&mut self, word: &str) -> Result<(), Error> {
        let now = Instant::now();
        if word == self.name {
            // Only now, since a silent server makes everyone silent.
            self.others.retain(|_, heard| now < *heard + self.silence);
        } else if let Some(name) = word.strip_suffix(LEAVING) {
            self.others.remove(name);
        } else if self.others.insert(word.to_owned(), now).is_none() {
            self.say("").await?;
        }
        Ok(())
    }

    fn take_seat(&self) {
        let rank = self.others.keys().filter(|other| **other < self.name).count();
        let seat = Some((rank, self.others.len() + 1));
        self.seat.send_if_modified(|current| std::mem::replace(current, seat) != seat);
    }

    async fn say(&self, suffix: &str) -> Result<(), Error> {
        let reply = format!("{}.{}{suffix}", self.inbox, self.name);
        let asking = self.client.publish_with_reply(self.request.clone(), reply, Bytes::new());
        asking.await.map_err(failed)
    }

    pub(super) async fn leave(self) {
        let _ = self.say(LEAVING).await;
    }
}

/// Whether one shard is this instance's to read.
pub(super) struct Turn {
    shard: usize,
    seat: watch::Receiver<Seat>,
}

impl Turn {
    pub(super) async fn comes(&mut self) {
        self.until(true).await;
    }

    pub(super) async fn ends(&mut self) {
        self.until(false).await;
    }

    async fn until(&mut self, wanted: bool) {
        let is_ours = |seat: Seat| seat.is_some_and(|(rank, count)| self.shard % count == rank);
        let has_ended = self.seat.wait_for(|seat| is_ours(*seat) == wanted).await.is_err();
        if has_ended {
            std::future::pending().await
        }
    }
}
