//! Dead letters that a subscription with no inbox left on its broker.

use ferrybox_core::{DeadLetter, Error, ErrorKind, Message, Transport, limits};

use crate::Admin;

const MOST_LISTED: usize = 1000;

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
impl From<&DeadLetter> for BrokerDeadLetter {
    fn from(letter: &DeadLetter) -> Self {
        Self {
            message: letter.message().masked(),
            attempts: letter.attempts(),
            error: letter.reason().to_owned(),
        }
    }
}

fn as_event<S: serde::Serializer>(message: &Message, serializer: S) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&crate::detail::event_json(message), serializer)
}

impl Admin {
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
        Ok(letters.iter().map(Into::into).collect())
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
