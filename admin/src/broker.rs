//! What only the broker has: backlogs, and the dead letters of subscriptions with no inbox.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ferrybox_core::transport::SubscriptionSpec;
use ferrybox_core::{DeadLetter, Error, ErrorKind, Message, Transport, limits};

use crate::{Admin, SensitiveFields};

const MOST_LISTED: usize = 1000;
const ASKING_TIME: Duration = Duration::from_secs(10);
/// A backlog is asked for again after the first, and is not shown after the second.
const BACKLOG_AGES: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(20));

/// By subscription: when the broker was last asked, and its last answer.
pub(crate) type KnownBacklogs = parking_lot::Mutex<HashMap<String, (Instant, Option<u64>)>>;

/// A dead letter on a broker, with its sensitive fields masked.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct BrokerDeadLetter {
    /// The message. It is serialized in the CloudEvents JSON format.
    #[serde(rename = "event", serialize_with = "as_event")]
    pub message: Message,
    /// Attempts made.
    pub attempts: u32,
    /// The last failure, with its causes.
    pub error: String,
}

#[doc(hidden)]
impl BrokerDeadLetter {
    pub fn new(letter: &DeadLetter, fields: &SensitiveFields) -> Self {
        let message = fields.mark(letter.message().clone());
        let error = message.secrets().hide(letter.reason());
        Self { message: message.masked(), attempts: letter.attempts(), error }
    }
}

#[doc(hidden)]
impl From<&DeadLetter> for BrokerDeadLetter {
    fn from(letter: &DeadLetter) -> Self {
        Self::new(letter, &SensitiveFields::default())
    }
}

fn as_event<S: serde::Serializer>(message: &Message, serializer: S) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&crate::detail::event_json(message), serializer)
}

impl Admin {
    /// A page that asks again and again gets the last answer, and does not wait for the broker.
    pub(crate) async fn broker_backlog(&self, spec: &SubscriptionSpec) -> Option<u64> {
        let (transport, all) = (self.transport.clone()?, self.broker_backlogs.clone());
        let known = all.lock().get(&spec.name).map(|(asked, backlog)| (asked.elapsed(), *backlog));
        let known = known.filter(|(age, _)| *age < BACKLOG_AGES.1);
        if let Some((_, backlog)) = known.filter(|(age, _)| *age < BACKLOG_AGES.0) {
            return backlog;
        }
        let (spec, last) = (spec.clone(), known.map(|(_, backlog)| backlog));
        all.lock().insert(spec.name.clone(), (Instant::now(), last.flatten()));
        let asking = tokio::spawn(async move {
            let answer = tokio::time::timeout(ASKING_TIME, transport.backlog(&spec)).await;
            let backlog = answer.ok().and_then(Result::ok).flatten();
            all.lock().insert(spec.name, (Instant::now(), backlog));
            backlog
        });
        match last {
            Some(backlog) => backlog,
            None => asking.await.ok().flatten(),
        }
    }

    fn broker(&self, subscription: &str) -> Result<&dyn Transport, Error> {
        limits::check_name("subscription", subscription)?;
        let missing = || {
            Error::new(
                ErrorKind::Setup,
                "reach the broker's dead letters",
                "no transport was given",
            )
        };
        self.transport.as_deref().ok_or_else(missing)
    }

    /// Up to `limit` (at most 1,000) of them, oldest first.
    pub async fn broker_dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<Vec<BrokerDeadLetter>, Error> {
        let letters =
            self.broker(subscription)?.dead_letters(subscription, limit.min(MOST_LISTED)).await?;
        // It has never needed the database for this.
        let fields = self.sensitive_fields().await.unwrap_or_default();
        Ok(letters.iter().map(|letter| BrokerDeadLetter::new(letter, &fields)).collect())
    }

    /// Replays up to `limit` (at most 1,000) of the oldest, and says how many that was. Requests,
    /// whose callers were told that they failed, stay dead.
    pub async fn replay_broker_dead_letters(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        let replay =
            self.broker(subscription)?.replay_dead_letters(subscription, limit.min(MOST_LISTED));
        self.log_replay(subscription, replay.await?).await
    }

    /// Like [`replay_broker_dead_letters`](Self::replay_broker_dead_letters), with the requests.
    pub async fn replay_broker_dead_letters_and_requests(
        &self,
        subscription: &str,
        limit: usize,
    ) -> Result<usize, Error> {
        let replay = self
            .broker(subscription)?
            .replay_dead_letters_and_requests(subscription, limit.min(MOST_LISTED));
        self.log_replay(subscription, replay.await?).await
    }

    async fn log_replay(&self, subscription: &str, count: usize) -> Result<usize, Error> {
        self.log(format!("replay {count} dead letters of {subscription} on the broker")).await?;
        Ok(count)
    }
}
