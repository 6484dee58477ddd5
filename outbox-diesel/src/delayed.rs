//! Publishing later.

use std::collections::HashSet;

use ferrybox_core::{Error, EventId, IntoMessage, Message};
use ferrybox_diesel::Connection;
use ferrybox_diesel::internal::{Operation, Row, decode};

use crate::sql::delayed::{self as sql, STORING};
use crate::{Due, Outbox};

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
        let statements = sql::cancel(&self.database, id);
        connection.run_operation(Ok(Operation::new(self.database.dialect(), statements, amendment)))
    }

    /// Gives a delayed message another due time.
    pub fn reschedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        id: EventId,
        due: impl Into<Due>,
    ) -> C::Output<'c, Amendment> {
        let statements = sql::reschedule(&self.database, id, due.into());
        connection.run_operation(Ok(Operation::new(self.database.dialect(), statements, amendment)))
    }

    pub(crate) fn delay<T>(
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
        let statements =
            [sql::store(database, &delayed), sql::store_apart(database, &apart)].concat();
        let finish = move |rows| {
            let stored_apart: HashSet<EventId> = decode(STORING, rows)?.into_iter().collect();
            let id = |(message, _): &(Message, Due)| {
                let apart = (!stored_apart.is_empty()).then(|| message.set_apart().id());
                apart.filter(|id| stored_apart.contains(id)).unwrap_or(message.id())
            };
            Ok(result(delayed.iter().map(id).collect()))
        };
        let operation = Operation::new(database.dialect(), statements, finish);
        Ok(operation.needs_transaction(self.needs_transaction))
    }
}
