//! Applies a tenant's scope to a handler's transaction.

use ferrybox_core::internal::ScopePart::{self, Role, Schema, Setting};
use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Session, mysql, postgres};

const APPLYING: &str = "apply the tenant's scope";
/// PostgreSQL would cut a longer name short, which could make it another tenant's.
const LONGEST_NAME: usize = 63;

/// A call's scope.
#[derive(Default)]
pub(crate) struct Scope {
    /// Ends it, where the transaction's end does not. It starts with a semicolon.
    pub(crate) leave: String,
}

impl Scope {
    /// Takes the place of the call before's.
    pub(crate) async fn enter(
        &mut self,
        database: &Database,
        session: &mut Session,
        parts: &[ScopePart],
    ) -> Result<(), Error> {
        let refused = |reason| Error::new(ErrorKind::Handler, APPLYING, reason);
        let sql = match database.engine() {
            _ if parts.is_empty() && self.leave.is_empty() => return Ok(()),
            Postgres => on_postgres(parts).map_err(refused)?,
            Sqlite => return Err(refused("SQLite has no schemas, roles or settings".to_owned())),
            Mysql => {
                let (enter, leave) = on_mysql(parts).map_err(refused)?;
                format!("do 0{}{enter}", std::mem::replace(&mut self.leave, leave))
            }
        };
        session.batch(APPLYING, sql).await
    }
}

fn on_postgres(parts: &[ScopePart]) -> Result<String, String> {
    let (mut settings, mut path) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            // `$user` and `none` mean the connection's own, even in quotes.
            Schema(name) | Role(name)
                if !(1..=LONGEST_NAME).contains(&name.len()) || name == "$user" =>
            {
                return Err(format!(
                    "{name:?} cannot name a schema or a role, which has 1 to 63 bytes"
                ));
            }
            Role(name) if name == "none" => return Err("\"none\" cannot name a role".to_owned()),
            Schema(name) => path.push(format!("\"{}\"", name.replace('"', "\"\""))),
            Role(name) => settings.push(("role", name.clone())),
            Setting { name, value } => settings.push((name, value.clone())),
        }
    }
    settings.extend((!path.is_empty()).then(|| ("search_path", path.join(", "))));
    if settings.iter().any(|(name, value)| name.contains('\0') || value.contains('\0')) {
        return Err("it has a NUL character".to_owned());
    }
    let set = |(name, value): &(&str, String)| {
        format!(
            "pg_catalog.set_config({}, {}, true)",
            postgres::literal(name),
            postgres::literal(value)
        )
    };
    // A search path passes over a missing schema, and the next may have tables of the same names.
    let find = |schema: &String| format!("{}::pg_catalog.regnamespace", postgres::literal(schema));
    let steps: Vec<_> = path.iter().map(find).chain(settings.iter().map(set)).collect();
    Ok(format!("select {}", steps.join(", ")))
}

/// What sets the variables, and what clears them.
fn on_mysql(parts: &[ScopePart]) -> Result<(String, String), String> {
    let (mut enter, mut leave) = (String::new(), String::new());
    for part in parts {
        let Setting { name, value } = part else {
            return Err(
                "on MySQL a scope can have only settings, since ferrybox's tables and rights \
                go by the connection's own database and role"
                    .to_owned(),
            );
        };
        if name.is_empty()
            || !name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.'))
        {
            return Err(format!(
                "{name:?} cannot name a variable; use letters, digits, `_` and `.`"
            ));
        }
        enter +=
            &format!("; set @{name} = convert(x'{}' using utf8mb4)", mysql::hex(value.as_bytes()));
        leave += &format!("; set @{name} = null");
    }
    Ok((enter, leave))
}
