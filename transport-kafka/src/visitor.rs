//! A consumer that looks at a topic or a group, and joins none.

use ferrybox_core::Error;
use rdkafka::ClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use crate::client::blocking;
use crate::config::{Config, bad_setting};
use crate::token::{Tokens, gives_tokens};

pub(crate) type Visitor = BaseConsumer<Visit>;

pub(crate) struct Visit {
    tokens: Tokens,
}

impl ClientContext for Visit {
    gives_tokens!();

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!(%error, reason, "a Kafka consumer reported an error");
    }
}

impl ConsumerContext for Visit {}

/// Runs blocking `work` with a visitor that has the name of `group`.
pub(crate) async fn visit<T: Send + 'static>(
    config: &Config,
    group: &str,
    work: impl FnOnce(&Visitor) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let (context, config) = (Visit { tokens: config.tokens() }, config.consumer(group, false));
    blocking(move || {
        let created = config.create_with_context(context);
        let visitor: Visitor =
            created.map_err(|error| bad_setting("create a Kafka consumer", error))?;
        visitor.context().tokens.provide(&visitor);
        work(&visitor)
    })
    .await
}

/// librdkafka looks for a group's coordinator even if it never joins, which needs no right to it.
pub(crate) fn is_about_the_group(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(Code::GroupAuthorizationFailed)
}
