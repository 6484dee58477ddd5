//! What the code that is stored in PostgreSQL does with settings.
//!
//! Where none of it changes one or reads an event's origin, a statement's own text shows whether it
//! does. A shared commit then needs no statement between two events, which is a third of its work.

use std::time::{Duration, Instant};

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Session;
use parking_lot::Mutex;

const ATTEMPTED: &str = "look at the database's functions";
/// How long a database is left alone once it has such code.
const REST: Duration = Duration::from_secs(60);
/// Watching more objects than this would cost more than it saves.
const MOST_OBJECTS: i64 = 2000;

/// The users' functions, and those of their views, policies and defaults that call `current_setting`
/// or `set_config`, whose numbers these are.
const CODE: &str = r"(
        select case when prosrc = '' then pg_get_functiondef(oid) else prosrc end from pg_proc
            where oid > 16383 and proname <> 'store_change'
        union all select pg_get_ruledef(oid) from pg_rewrite
            where oid > 16383 and ev_action::text ~ 'funcid (2077|2078|3294) '
        union all select concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
            from pg_policy
        union all select pg_get_expr(adbin, adrelid) from pg_attrdef
            where adbin::text ~ 'funcid (2077|2078|3294) '
    ) code (text)";

/// A setter, a `set` that is not an update's, or a use of the origin, as by a table's changes.
const USES_SETTINGS: &str = r"(?x) \mset_(?!bit|byte) | \mreset\M | pg_settings | store_change
    | \mset\s+(local|session|role|transaction|constraints)\M
    | (^|[;'$]|\m(begin|then|else|loop)\M)\s*set\s
    | ferrybox\.(tenant|correlation_id|causation_id)";

/// It differs after any change to those objects.
const EDITION: &str = "select count(*), coalesce(sum(hashtext(xmin::text)), 0) from (
        select xmin from pg_proc where oid > 16383 union all select xmin from pg_rewrite where oid > 16383
        union all select xmin from pg_policy union all select xmin from pg_attrdef limit $most
    ) objects";

type Edition = (i64, i64);

#[derive(Clone, Copy)]
enum Finding {
    Harmless(Edition),
    UsesSettings { found: Instant },
}

#[derive(Default)]
pub(super) struct StoredCode(Mutex<Option<Finding>>);

impl StoredCode {
    /// Whether it is sure that, just now, none changes a setting or reads the origin.
    pub(super) async fn is_harmless(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<bool, Error> {
        let last = *self.0.lock();
        if matches!(last, Some(Finding::UsesSettings { found }) if found.elapsed() < REST) {
            return Ok(false);
        }
        let select = database.sql(ATTEMPTED, EDITION).bind("most", MOST_OBJECTS + 1);
        let edition: Edition = session.query(select).await?.pop().unwrap_or_default();
        if matches!(last, Some(Finding::Harmless(known)) if known == edition) {
            return Ok(true);
        }
        let search = format!("select 1 from {CODE} where text ~* $pattern limit 1");
        let search = database.sql(ATTEMPTED, search).bind("pattern", USES_SETTINGS);
        let is_harmless =
            edition.0 <= MOST_OBJECTS && session.query::<()>(search).await?.is_empty();
        *self.0.lock() = Some(match is_harmless {
            true => Finding::Harmless(edition),
            false => Finding::UsesSettings { found: Instant::now() },
        });
        Ok(is_harmless)
    }
}

/// The server lists no custom setting, such as `app.tenant`. Those that can matter to it are the
/// ones that its code reads.
pub(super) async fn custom_settings(database: &Database) -> Result<Vec<String>, Error> {
    let select = format!(
        r"select distinct found[1] from {CODE},
            regexp_matches(text, 'current_setting\s*\(\s*''(\w+\.[\w.]+)''', 'gi') found
        where found[1] <> 'ferrybox.role' limit 100"
    );
    database.query(database.sql(ATTEMPTED, select)).await
}
