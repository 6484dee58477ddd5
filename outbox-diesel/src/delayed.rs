//! Publishing later.

use std::time::Duration;

use ferrybox_core::{Error, EventId, IntoMessage};
use ferrybox_diesel::internal::{Operation, Row, Value, message_rows, micros};
use ferrybox_diesel::{Connection, Database};
use jiff::Timestamp;

use crate::Outbox;

/// When a delayed message is due: after a [`Duration`], or at a [`Timestamp`]. Both are measured
/// on the database's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Due {
    /// This long from now.
    After(Duration),
    /// At this instant, or at once if it is past.
    At(Timestamp),
}

impl From<Duration> for Due {
    fn from(delay: Duration) -> Self {
        Self::After(delay)
    }
}

impl From<Timestamp> for Due {
    fn from(instant: Timestamp) -> Self {
        Self::At(instant)
    }
}

impl Due {
    /// The values of `at` and `delay`, of which one is null.
    fn columns(self) -> [Value; 2] {
        let (at, delay) = match self {
            Self::After(delay) => (None, Some(micros(delay))),
            Self::At(instant) => (Some(instant.as_microsecond()), None),
        };
        [at.into(), delay.into()]
    }
}

/// The answer to cancelling or moving a delayed message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "it may have been too late"]
pub enum Amendment {
    /// It takes effect when the transaction commits.
    InTime,
    /// No delayed message has this id: it has been published or cancelled, or never existed.
    TooLate,
}

fn amendment(rows: Vec<Row>) -> Result<Amendment, Error> {
    Ok(if rows.is_empty() { Amendment::TooLate } else { Amendment::InTime })
}

/// Anything later is found by the scheduler's poll, so it costs its transaction no NOTIFY.
fn waking_if_soon(database: &Database, statement: &str) -> String {
    let wake = "case when due_at < {now} + 2000000 then pg_notify('{channel}', 'due') is null end";
    format!("{statement} returning {}", database.choose(wake, "1"))
}

impl Outbox {
    /// Publishes an event after a delay or at an instant, and returns its id.
    ///
    /// It is never early. It joins its key's order when it falls due, and holds nothing back before.
    /// If a delayed message with this id is stored already, that one stays as it is.
    pub fn publish_later<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        due: impl Into<Due>,
        event: impl IntoMessage,
    ) -> C::Output<'c, EventId> {
        connection.run_operation(self.delay([(due, event)], |ids| ids[0]))
    }

    /// Like [`publish_later`](Self::publish_later), for many events, each with its own due time.
    pub fn publish_all_later<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        events: impl IntoIterator<Item = (impl Into<Due>, impl IntoMessage)>,
    ) -> C::Output<'c, Vec<EventId>> {
        connection.run_operation(self.delay(events, |ids| ids))
    }

    /// Cancels a delayed message.
    pub fn cancel<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        id: EventId,
    ) -> C::Output<'c, Amendment> {
        let delete = self
            .database
            .sql("cancel a delayed message", "delete from @delayed where id = $1 returning 1");
        connection.run_operation(Ok(Operation::new(
            self.database.dialect(),
            vec![delete.bind(id).replanned()],
            amendment,
        )))
    }

    /// Gives a delayed message another due time.
    pub fn reschedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        id: EventId,
        due: impl Into<Due>,
    ) -> C::Output<'c, Amendment> {
        let database = &self.database;
        let update = waking_if_soon(
            database,
            "update @delayed set due_at = coalesce($2, {now} + $3) where id = $1",
        );
        let [at, delay] = due.into().columns();
        let update = database.sql("move a delayed message", update).bind(id).bind(at).bind(delay);
        connection.run_operation(Ok(Operation::new(
            database.dialect(),
            vec![update.replanned()],
            amendment,
        )))
    }

    fn delay<T>(
        &self,
        events: impl IntoIterator<Item = (impl Into<Due>, impl IntoMessage)>,
        result: impl FnOnce(Vec<EventId>) -> T + Send + 'static,
    ) -> Result<Operation<T>, Error> {
        let database = &self.database;
        let prepare = |(due, event)| Ok((self.publisher.prepare(event)?, Into::<Due>::into(due)));
        let delayed = events.into_iter().map(prepare).collect::<Result<Vec<_>, Error>>()?;
        let insert = waking_if_soon(
            database,
            "insert into @delayed (due_at, {message})
             select coalesce(at, {now} + delay), {message} from {rows} where true order by n
             on conflict do nothing",
        );
        let groups = message_rows(
            "at, delay",
            delayed.iter().map(|(message, due)| (message, due.columns())),
        );
        let statements = groups
            .into_iter()
            .map(|rows| database.sql("store a delayed message", insert.clone()).rows(rows));
        let ids = delayed.iter().map(|(message, _)| message.id()).collect();
        Ok(Operation::new(database.dialect(), statements.collect(), |_| Ok(result(ids)))
            .needs_transaction(self.needs_transaction))
    }
}
