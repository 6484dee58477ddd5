//! Sends that await their outcomes.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use ferrybox_core::internal::{Metrics, end_send, send_span};
use ferrybox_core::transport::{Outcomes, SendOutcome};
use ferrybox_core::{Error, ErrorKind};
use futures_util::{Stream, StreamExt};
use tokio::time::Sleep;
use tracing::Span;

use super::Relay;
use crate::sql::relay::Row;
use crate::sql::relay::life::Life;

/// One call of the transport. It yields exactly one outcome for each row, whatever the transport does.
pub(super) struct Flight {
    rows: Vec<Option<(Row, Option<Span>)>>,
    unanswered: usize,
    outcomes: Outcomes,
    /// `None` in memory, where a confirmation waits for handlers, which have their own limits.
    deadline: Option<(Pin<Box<Sleep>>, Duration)>,
    started: Instant,
    metrics: Metrics,
}

impl Flight {
    pub(super) fn send(relay: &Relay, life: Life, mut rows: Vec<Row>) -> Self {
        let capabilities = relay.transport.capabilities();
        if !capabilities.in_process {
            rows.iter_mut().for_each(|row| row.message.metadata_mut().outbox_life.0 = life.0);
        }
        let messages = rows.iter().map(|row| row.message.clone()).collect();
        let with_span = |row: Row| {
            let span = send_span(&row.message, &*relay.transport);
            Some((row, span))
        };
        let timeout = relay.settings.relay.send_timeout;
        Self {
            unanswered: rows.len(),
            rows: rows.into_iter().map(with_span).collect(),
            outcomes: relay.transport.send(messages),
            deadline: (!capabilities.in_process)
                .then(|| (Box::pin(tokio::time::sleep(timeout)), timeout)),
            started: Instant::now(),
            metrics: relay.observer.metrics().clone(),
        }
    }

    fn answer(
        &mut self,
        index: usize,
        outcome: SendOutcome,
        answered: &mut Vec<(Row, SendOutcome)>,
    ) {
        if let Some((row, span)) = self.rows.get_mut(index).and_then(Option::take) {
            self.unanswered -= 1;
            end_send(span, &outcome);
            answered.push((row, outcome));
        }
    }

    fn give_up(&mut self, reason: String, answered: &mut Vec<(Row, SendOutcome)>) {
        let error = Error::new(ErrorKind::Unavailable, "send", reason);
        (0..self.rows.len())
            .for_each(|index| self.answer(index, SendOutcome::Unknown(error.clone()), answered));
    }
}

impl Stream for Flight {
    type Item = Vec<(Row, SendOutcome)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.unanswered == 0 {
            return Poll::Ready(None);
        }
        let mut answered = Vec::new();
        while self.unanswered > 0 {
            match self.outcomes.poll_next_unpin(context) {
                Poll::Ready(Some((index, outcome))) => self.answer(index, outcome, &mut answered),
                Poll::Ready(None) => {
                    self.give_up("the transport gave no outcome".to_owned(), &mut answered)
                }
                Poll::Pending if !answered.is_empty() => break,
                Poll::Pending => {
                    let Some((deadline, timeout)) = &mut self.deadline else {
                        return Poll::Pending;
                    };
                    std::task::ready!(deadline.as_mut().poll(context));
                    let reason = format!("the broker did not confirm in {timeout:?}");
                    self.give_up(reason, &mut answered);
                }
            }
        }
        let alike = |(_, a): &(Row, SendOutcome), (_, b): &(Row, SendOutcome)| {
            std::mem::discriminant(a) == std::mem::discriminant(b)
        };
        for run in answered.chunk_by(alike) {
            self.metrics.sent(run.len() as u64, self.started.elapsed(), &run[0].1);
        }
        Poll::Ready(Some(answered))
    }
}
