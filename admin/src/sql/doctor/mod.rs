//! The doctor's checks of a database: each query stands beside its remedy.

mod checks;
mod mysql;
mod postgres;
mod rights;
mod sqlite;

use ferrybox_core::{Diagnosis, Error};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine;

/// Adds what it finds, and says whether the tables can be read.
pub(crate) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    match database.engine() {
        Engine::Postgres => postgres::look(database, found).await,
        Engine::Sqlite => sqlite::look(database, found).await,
        Engine::Mysql => mysql::look(database, found).await,
    }
}
