//! Puts a PostgreSQL connection's settings back between the events of a shared commit.
//!
//! Nothing ends `SET LOCAL` but the end of the transaction, and `RESET ALL` also drops what the
//! session had set. So the session's settings are read first, and set again after it. An event's
//! deferred triggers run before, since at the commit they would see another event's settings.

use std::sync::OnceLock;

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::{Session, Watch};
use tokio::sync::OnceCell;

use super::stored_code::{self, StoredCode};

const RUN_DEFERRED_TRIGGERS: &str =
    "select 'set constraints all immediate; set constraints all deferred; '
    from pg_constraint where contype = 't' and condeferred limit 1";

const ATTEMPTED: &str = "read the connection's settings";

/// A value with no special character can be set without a query to plan.
const RESTORE: &str = r"select concat('reset all; ',
        string_agg(format(case when value ~ '^[\w/]+\Z' and name not like '%.%' then 'set %s = %L; '
            else 'select set_config(%L, %L, false); ' end, name, value), ''),
        format('set local role %L; set local ferrybox.role = %L; ',
            current_setting('role'), current_setting('role')))
    from (
        select name, current_setting(name) from pg_settings
        where source = 'session' and setting is distinct from reset_val
            and name not like 'transaction%'
        union all select name, current_setting(name, true) from unnest($custom) name
    ) session (name, value) where value <> '' or name not like '%.%'";

#[derive(Default)]
pub(crate) struct Resets {
    custom_settings: OnceCell<Vec<String>>,
    pub(super) stored_code: StoredCode,
}

/// SQL that runs an event's deferred triggers. Most databases have none.
pub(super) async fn run_deferred_triggers(
    database: &Database,
    session: &mut Session,
) -> Result<Option<String>, Error> {
    Ok(session.query(database.sql(ATTEMPTED, RUN_DEFERRED_TRIGGERS)).await?.pop())
}

impl Resets {
    /// SQL that gives `session` its settings and its role back.
    pub(super) async fn sql_for(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<String, Error> {
        // Listing the settings costs as much as dozens of events. Only a user's pool sets any anew.
        let watch = session.connection().and_then(|connection| connection.watch());
        let known = watch.as_ref().map(Watch::settings);
        if let Some(restore) = known.and_then(OnceLock::get) {
            return Ok(restore.clone());
        }
        let restore = self.read(database, session).await?;
        known.inspect(|known| drop(known.set(restore.clone())));
        Ok(restore)
    }

    async fn read(&self, database: &Database, session: &mut Session) -> Result<String, Error> {
        let find = async || match database.has_users_pool() {
            true => stored_code::custom_settings(database).await,
            false => Ok(Vec::new()),
        };
        let custom = self.custom_settings.get_or_try_init(find).await?.clone();
        let restore =
            session.query(database.sql(ATTEMPTED, RESTORE).bind("custom", custom)).await?.pop();
        Ok(restore.unwrap_or_default())
    }
}
