//! Sends many rows of one key at once, where the transport leaves no gap among them.

use std::sync::Arc;
use std::time::Instant;

use ferrybox_core::internal::{end_send, send_span};
use ferrybox_core::transport::SendOutcome;
use ferrybox_core::{Error, ErrorKind, limits};

use super::Relay;
use crate::sql::relay::Row;
use crate::sql::relay::life::Life;

/// Gives the rows back, and says how many of the first are confirmed. It judges no failure: the
/// others are sent one by one.
pub(super) async fn send(relay: Arc<Relay>, life: Life, mut rows: Vec<Row>) -> (Vec<Row>, usize) {
    rows.iter_mut().for_each(|row| row.message.metadata_mut().outbox_life.0 = life.0);
    let messages = rows.iter().map(|row| &row.message);
    let sendable =
        messages.take_while(|message| limits::check_message(message, usize::MAX).is_ok());
    let messages: Vec<_> = sendable.cloned().collect();
    let spans: Vec<_> = messages.iter().map(|one| send_span(one, &*relay.transport)).collect();

    let (started, sending) = (Instant::now(), relay.transport.send_run(messages));
    let confirmed = tokio::time::timeout(relay.settings.relay.send_timeout, sending).await;
    let confirmed = confirmed.unwrap_or(0).min(spans.len());

    let cut_short = Error::new(ErrorKind::Unavailable, "send", "its key's run was cut short");
    let (sent, unsent) = (SendOutcome::Confirmed, SendOutcome::Unknown(cut_short));
    for (index, span) in spans.into_iter().enumerate() {
        end_send(span, if index < confirmed { &sent } else { &unsent });
    }
    if confirmed > 0 {
        relay.observer.metrics().sent(confirmed as u64, started.elapsed(), &sent);
    }
    (rows, confirmed)
}
