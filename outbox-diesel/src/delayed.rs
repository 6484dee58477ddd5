//! Publishing later.

use std::collections::HashSet;
use std::time::Duration;

use ferrybox_core::{Error, EventId, IntoMessage, Message};
use ferrybox_diesel::internal::{Operation, Row, Statement, Value, decode, message_rows, micros};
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
    pub(crate) fn columns(self) -> [Value; 2] {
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

pub(crate) fn amendment(rows: Vec<Row>) -> Result<Amendment, Error> {
    Ok(if rows.is_empty() { Amendment::TooLate } else { Amendment::InTime })
}

/// Anything later is found by the scheduler's poll, so it costs its transaction no NOTIFY.
fn waking_if_soon(database: &Database, statement: &str) -> String {
    let wake = "case when due_at < {now} + 2000000 and {may_notify}
        then pg_notify('{channel}', 'due') is null end";
    format!("{statement} returning {}", database.choose(wake, "1"))
}

impl Outbox {
    /// Publishes an event after a delay or at an instant, and returns its id.
    ///
    /// It is never early. It joins its key's order when it falls due, and holds nothing back before.
    /// If a delayed message with this id is stored already, that one stays as it is. If it is of
    /// another type or tenant, this one is stored under another id, which is returned.
    ///
    /// An id counts once, also after it has fired. To arm something again, use
    /// [`set_reminder`](Self::set_reminder).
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
        // An id that somebody chose may stand for another event there already.
        let chosen =
            delayed.iter().filter(|(message, _)| message.id().as_uuid().get_version_num() != 7);
        let apart: Vec<_> =
            chosen.map(|(message, due)| (message.set_apart(), *due, message.id())).collect();
        let mut statements = store(database, &delayed);
        let of_apart = store_apart(database, &apart);
        let count = of_apart.len();
        statements.extend(of_apart);
        let finish = move |rows| {
            let stored_apart: HashSet<EventId> = decode(STORING, rows)?.into_iter().collect();
            let id = |(message, _): &(Message, Due)| {
                let apart = (!stored_apart.is_empty()).then(|| message.set_apart().id());
                apart.filter(|id| stored_apart.contains(id)).unwrap_or(message.id())
            };
            Ok(result(delayed.iter().map(id).collect()))
        };
        let operation = Operation::new(database.dialect(), statements, finish);
        Ok(operation.with_rows_of_last(count).needs_transaction(self.needs_transaction))
    }
}

const STORING: &str = "store a delayed message";

/// Statements that store those whose ids are free.
pub(crate) fn store(database: &Database, delayed: &[(Message, Due)]) -> Vec<Statement> {
    let insert = waking_if_soon(
        database,
        "insert into @delayed (due_at, {message})
         select coalesce(at, {now} + delay), {message} from {rows} where true order by n
         on conflict do nothing",
    );
    let groups =
        message_rows("at, delay", delayed.iter().map(|(message, due)| (message, due.columns())));
    groups.into_iter().map(|rows| database.sql(STORING, insert.clone()).rows(rows)).collect()
}

/// Statements that store those whose first id is held by an event of another type or tenant, and
/// return their new ids.
fn store_apart(database: &Database, apart: &[(Message, Due, EventId)]) -> Vec<Statement> {
    let insert = "insert into @delayed as known (due_at, {message})
        select coalesce(at, {now} + delay), {message} from (
            select r.*, row_number() over (partition by id order by n) as copy from {rows}
        ) r where copy = 1 and (select type <> r.type or tenant {distinct_from} r.tenant
            from @delayed where id = r.first_id)
        order by n on conflict (id) do update set due_at = known.due_at returning id";
    let rows = apart.iter().map(|(message, due, first_id)| {
        let [at, delay] = due.columns();
        (message, [at, delay, (*first_id).into()])
    });
    let groups = message_rows("at, delay, first_id", rows);
    groups.into_iter().map(|rows| database.sql(STORING, insert).rows(rows).replanned()).collect()
}
