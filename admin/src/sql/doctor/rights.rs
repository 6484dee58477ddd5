//! What a role on PostgreSQL may not do, of all that a worker must.

use ferrybox_core::{Diagnosis, Error};
use ferrybox_diesel::Database;

use super::checks::{RIGHTS_REMEDY, TABLES};

/// Says whether the role can read every table.
pub(super) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    let select = "select current_user::text, wanted, string_agg(relname, ', ' order by relname)
        from pg_class c join pg_namespace n on n.oid = relnamespace,
            unnest(array['select', 'insert', 'update', 'delete']) wanted
        where nspname = '{channel}' and relname::text {in $tables} and (relname <> 'version' or wanted = 'select')
            and not (has_table_privilege(c.oid, wanted) and has_schema_privilege(n.oid, 'usage'))
        group by wanted order by wanted";
    let select = database.sql("read the role's rights", select).bind("tables", TABLES.to_vec());
    let lacking: Vec<(String, String, String)> = database.query(select).await?;
    for (role, right, tables) in &lacking {
        found.add(
            "rights",
            format!("the role {role:?} cannot run a worker: it lacks {right} on {tables}"),
            RIGHTS_REMEDY,
        );
    }
    let select = "select string_agg(distinct proname::text, ', ') from pg_proc p join pg_namespace n on n.oid = pronamespace
        where nspname = '{channel}' and proname::text {in $functions} and not has_function_privilege(p.oid, 'execute')";
    let select =
        database.sql("read the role's rights", select).bind("functions", FUNCTIONS.to_vec());
    if let Some(Some(functions)) = database.query::<Option<String>>(select).await?.pop() {
        found.add(
            "rights",
            format!("this role may not execute the functions {functions}"),
            RIGHTS_REMEDY,
        );
    }
    Ok(lacking.iter().all(|(_, right, _)| right != "select"))
}

const FUNCTIONS: [&str; 7] =
    ["is_held", "lane_of", "outbox_life", "outbox_top", "publish", "start_outbox_life", "wake"];
