//! The settings from which table changes inherit their origin.

use ferrybox_core::Origin;

use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::dialect::mysql::hex;
use crate::dialect::postgres::literal;
use crate::statement::Statement;

const NAMES: [&str; 3] = ["tenant", "correlation_id", "causation_id"];

/// Sets them until the user's transaction ends, where a setting can end with it.
pub fn statement(database: &Database, origin: &Origin) -> Option<Statement> {
    let set = match database.engine() {
        Postgres => {
            "select concat(set_config('ferrybox.tenant', $tenant, true),
                 set_config('ferrybox.correlation_id', $correlation_id, true),
                 set_config('ferrybox.causation_id', $causation_id, true))"
        }
        Sqlite | Mysql => return None,
    };
    let values = NAMES.into_iter().zip(origin.parts().map(Option::unwrap_or_default));
    Some(
        values.fold(database.sql("pass the origin on", set), |set, (name, value)| {
            set.bind(name, value)
        }),
    )
}

/// The same as plain SQL, for a handler's call. On PostgreSQL, none of them may be set yet.
pub fn sql(database: &Database, origin: &Origin) -> String {
    let set = |(name, value): (&str, Option<&str>)| match database.engine() {
        Postgres => Some(format!("set local ferrybox.{name} = {}; ", literal(value?))),
        Sqlite => None,
        Mysql => Some(format!(
            "set @ferrybox_{name} = x'{}'; ",
            hex(value.unwrap_or_default().as_bytes())
        )),
    };
    NAMES.into_iter().zip(origin.parts()).filter_map(set).collect()
}
