//! What a role on PostgreSQL may not do, of all that a worker must.

use ferrybox_core::{Diagnosis, Error};
use ferrybox_diesel::Database;

pub(super) const REMEDY: &str = "grant the rights that docs/rights.md lists";

/// Says whether the role can read every table.
pub(super) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let select = "select current_user::text, wanted, string_agg(relname, ', ' order by relname)
        from pg_class c join pg_namespace n on n.oid = relnamespace,
            unnest(array['select', 'insert', 'update', 'delete']) wanted
        where nspname = '{channel}' and relname::text {in $1} and (relname <> 'version' or wanted = 'select')
            and not (has_table_privilege(c.oid, wanted) and has_schema_privilege(n.oid, 'usage'))
        group by wanted order by wanted";
    let select = database.sql("read the role's rights", select).bind(TABLES.to_vec());
    let lacking: Vec<(String, String, String)> = database.query(select).await?;
    for (role, right, tables) in &lacking {
        found.add(
            "rights",
            format!("the role {role:?} cannot run a worker: it lacks {right} on {tables}"),
            REMEDY,
        );
    }
    let select = "select string_agg(distinct proname::text, ', ') from pg_proc p join pg_namespace n on n.oid = pronamespace
        where nspname = '{channel}' and proname::text {in $1} and not has_function_privilege(p.oid, 'execute')";
    let select = database.sql("read the role's rights", select).bind(FUNCTIONS.to_vec());
    if let Some(Some(functions)) = database.query::<Option<String>>(select).await?.pop() {
        found.add("rights", format!("this role may not execute the functions {functions}"), REMEDY);
    }
    Ok(lacking.iter().all(|(_, right, _)| right != "select"))
}

const FUNCTIONS: [&str; 7] =
    ["is_held", "lane_of", "outbox_life", "outbox_top", "publish", "start_outbox_life", "wake"];

/// The namespace may have the user's own tables too.
pub(super) const TABLES: [&str; 26] = [
    "acted_on",
    "actions",
    "dead",
    "delayed",
    "failures",
    "flags",
    "handled_types",
    "holds",
    "lanes",
    "nodes",
    "originals",
    "outbox",
    "outcomes",
    "processed",
    "queues",
    "reminders",
    "retention",
    "samples",
    "schedules",
    "sensitive_fields",
    "sent",
    "subscriptions",
    "trends",
    "unrouted",
    "version",
    "waiting",
];
