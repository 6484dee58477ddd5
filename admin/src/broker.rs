//! What only the broker has: backlogs, and the dead letters of subscriptions with no inbox.

use std::time::Duration;

use ferrybox_core::transport::{SubscriptionSpec, within};
use ferrybox_core::{DeadLetter, Error, ErrorKind, Message, Transport, limits};

use crate::{Admin, SensitiveFields};

const MOST_LISTED: usize = 1000;
const ASKING_TIME: Duration = Duration::from_secs(10);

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
    pub(crate) async fn broker_backlog(&self, spec: &SubscriptionSpec) -> Option<u64> {
        let (transport, asked) = (self.transport.clone()?, spec.clone());
        let ask = async move { within(ASKING_TIME, "ask", transport.backlog(&asked)).await.ok()? };
        self.broker_backlogs.get(&spec.name, ask).await
    }

    /// Why the broker cannot be reached, if one was given.
    pub(crate) async fn broker_fault(&self) -> Option<String> {
        let transport = self.transport.clone()?;
        let ask = async move { within(ASKING_TIME, "reach it", transport.check()).await.err() };
        self.broker_faults.get("", async { Some(ask.await?.to_string()) }).await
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
