//! Delayed messages that are known by a name.

use ferrybox_core::internal::printable;
use ferrybox_core::limits::MAX_FIELD_BYTES;
use ferrybox_core::{Error, ErrorKind, EventId, IntoMessage};
use ferrybox_diesel::internal::{Operation, Statement};
use ferrybox_diesel::{Connection, Database};

use crate::delayed::{amendment, store};
use crate::{Amendment, Due, Outbox};

fn check(name: &str) -> Result<(), Error> {
    if !name.is_empty() && name.len() <= MAX_FIELD_BYTES && !name.contains(char::is_control) {
        return Ok(());
    }
    let attempted = format!("use the reminder name \"{}\"", printable(name, 100));
    let reason = format!("a name is 1 to {MAX_FIELD_BYTES} bytes, with no control character");
    Err(Error::new(ErrorKind::Invalid, attempted, reason))
}

/// A statement with the name as `$1`.
fn about(database: &Database, name: &str, template: &'static str) -> Statement {
    database.sql("change a reminder", template).bind(name).replanned()
}

/// Locks the name, so that of two changes at once, one remains. It writes, because a row may be
/// missing, and on SQLite a transaction that has only read cannot wait for the write lock.
fn lock(database: &Database, name: &str) -> Statement {
    let upsert = "insert into @reminders as known (name, id, due_at) values ($1, $2, {now})
        on conflict (name) do update set id = known.id";
    about(database, name, upsert).bind(EventId::generate())
}

const CANCEL: &str =
    "delete from @delayed where id = (select id from @reminders where name = $1) returning 1";

impl Outbox {
    /// Publishes an event later, in place of whatever is still set under `name`. Each setting is a
    /// new event with a new id, which is returned, so a reminder that has fired can be set again.
    ///
    /// Names are shared by all who use this outbox, so put the tenant in them.
    pub fn set_reminder<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
        due: impl Into<Due>,
        event: impl IntoMessage,
    ) -> C::Output<'c, EventId> {
        let (database, due, id) = (&self.database, due.into(), EventId::generate());
        let operation = check(name).and_then(|()| self.publisher.prepare(event)).map(|message| {
            let point =
                "update @reminders set id = $2, due_at = coalesce($3, {now} + $4) where name = $1";
            let [at, delay] = due.columns();
            let mut statements = vec![
                lock(database, name),
                about(database, name, CANCEL),
                about(database, name, point).bind(id).bind(at).bind(delay),
            ];
            statements.extend(store(database, &[(message.with_id(id), due)]));
            Operation::new(database.dialect(), statements, move |_| Ok(id))
                .needs_transaction(self.needs_transaction)
        });
        connection.run_operation(operation)
    }

    /// Cancels what is set under `name`.
    pub fn cancel_reminder<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, Amendment> {
        let database = &self.database;
        let statements = vec![lock(database, name), about(database, name, CANCEL)];
        connection.run_operation(
            check(name).map(|()| Operation::new(database.dialect(), statements, amendment)),
        )
    }
}
