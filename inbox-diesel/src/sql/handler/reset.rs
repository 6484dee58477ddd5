//! Puts a PostgreSQL connection's settings back between the events of a shared commit.
//!
//! Nothing ends `SET LOCAL` but the end of the transaction, and `RESET ALL` also drops what the
//! session had set. So the session's settings are read first, and set again after it. An event's
//! deferred triggers run before, since at the commit they would see another event's settings.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Session;
use tokio::sync::OnceCell;

/// The server lists no custom setting, such as `app.tenant`. Those that can matter to it are the
/// ones that its functions, views, policies and defaults read. The numbers are `current_setting`'s.
const CUSTOM_SETTINGS: &str = r"select distinct found[1] from (
        select case when prosrc = '' then pg_get_functiondef(oid) else prosrc end from pg_proc
            where oid > 16383 and (prosrc = '' or prosrc ilike '%current_setting%')
        union all select pg_get_ruledef(oid) from pg_rewrite
            where oid > 16383 and ev_action::text ~ 'funcid (2077|3294) '
        union all select concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
            from pg_policy
        union all select pg_get_expr(adbin, adrelid) from pg_attrdef
            where adbin::text ~ 'funcid (2077|3294) '
    ) code (text), regexp_matches(text, 'current_setting\s*\(\s*''(\w+\.[\w.]+)''', 'gi') found
    where found[1] <> 'ferrybox.role' limit 100";

/// A value with no special character can be set without a query to plan.
const RESTORE: &str = r"select concat(
        (select 'set constraints all immediate; set constraints all deferred; '
        from pg_constraint where contype = 't' and condeferred limit 1),
        'reset all; ',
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
}

impl Resets {
    /// SQL that gives `session` the settings and the role that it has now.
    pub(crate) async fn sql_for(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<String, Error> {
        const ATTEMPTED: &str = "read the connection's settings";
        let find = async || match database.has_users_pool() {
            true => database.query(database.sql(ATTEMPTED, CUSTOM_SETTINGS)).await,
            false => Ok(Vec::new()),
        };
        let custom = self.custom_settings.get_or_try_init(find).await?.clone();
        let restore =
            session.query(database.sql(ATTEMPTED, RESTORE).bind("custom", custom)).await?.pop();
        Ok(restore.unwrap_or_default())
    }
}
