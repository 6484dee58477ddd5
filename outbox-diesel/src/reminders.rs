//! Delayed messages that are known by a name.

use ferrybox_core::internal::printable;
use ferrybox_core::limits::MAX_FIELD_BYTES;
use ferrybox_core::{Error, ErrorKind, EventId, IntoMessage};
use ferrybox_diesel::Connection;
use ferrybox_diesel::internal::Operation;

use crate::delayed::amendment;
use crate::sql::delayed as sql;
use crate::{Amendment, Due, Outbox};

fn check(name: &str) -> Result<(), Error> {
    if !name.is_empty() && name.len() <= MAX_FIELD_BYTES && !name.contains(char::is_control) {
        return Ok(());
    }
    let attempted = format!("use the reminder name \"{}\"", printable(name, 100));
    let reason = format!("a name is 1 to {MAX_FIELD_BYTES} bytes, with no control character");
    Err(Error::new(ErrorKind::Invalid, attempted, reason))
}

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
            let mut statements = sql::cancel_reminder(database, name);
            statements.push(sql::point_reminder(database, name, id, due));
            statements.extend(sql::store(database, &[(message.with_id(id), due)]));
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
        let statements = sql::cancel_reminder(database, name);
        connection.run_operation(
            check(name).map(|()| Operation::new(database.dialect(), statements, amendment)),
        )
    }
}
