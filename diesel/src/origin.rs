//! The settings from which table changes inherit their origin, on PostgreSQL.

use ferrybox_core::Origin;

use crate::Database;
use crate::sql::Statement;

const NAMES: [&str; 3] = ["tenant", "correlation_id", "causation_id"];

/// Sets them until the transaction ends.
pub fn statement(database: &Database, origin: &Origin) -> Option<Statement> {
    let set = "select concat(set_config('ferrybox.tenant', $1, true),
        set_config('ferrybox.correlation_id', $2, true), set_config('ferrybox.causation_id', $3, true))";
    let values = origin.parts().map(Option::unwrap_or_default);
    let set = values.into_iter().fold(database.sql("pass the origin on", set), Statement::bind);
    database.choose(Some(set), None)
}

/// The same as plain SQL, for a transaction that has none of them set.
pub fn sql(origin: &Origin) -> String {
    let set = |(name, value): (&str, Option<&str>)| {
        let escaped = value?.replace('\\', "\\\\").replace('\'', "''").replace('\0', "");
        Some(format!("set local ferrybox.{name} = E'{escaped}'; "))
    };
    NAMES.into_iter().zip(origin.parts()).filter_map(set).collect()
}
