//! Binds and decodes values through sqlx.

use async_trait::async_trait;
use sqlx::{AssertSqlSafe, Row as _, TypeInfo, ValueRef};

use crate::dialect::Dialect;
use crate::driver::execution::Execution;
use crate::driver::text::{Argument, Text};
use crate::statement::{Cell, Row, Statement};

/// A connection of sqlx's.
#[async_trait]
pub(crate) trait Run: sqlx::Connection {
    const DIALECT: Dialect;

    /// Runs a statement, and gives all its rows.
    async fn run_statement(&mut self, statement: &Statement) -> sqlx::Result<Vec<Row>>;
}

/// `$rest` binds what only PostgreSQL takes, and `$cell` reads a value that is not null.
macro_rules! run_on {
    ($connection:ty, $dialect:expr, $rest:expr, $cell:expr) => {
        #[async_trait]
        impl Run for $connection {
            const DIALECT: Dialect = $dialect;

            async fn run_statement(&mut self, statement: &Statement) -> sqlx::Result<Vec<Row>> {
                let mut rows = Vec::new();
                for execution in Execution::all(statement) {
                    let text = Text::of(statement, &execution);
                    let Text { sql, values, is_cached, .. } =
                        text.map_err(|cause| sqlx::Error::Encode(cause.into()))?;
                    let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(is_cached);
                    for value in values {
                        query = match value {
                            Argument::Bool(value) => query.bind(value),
                            Argument::Int(value) => query.bind(value),
                            Argument::Text(value) => query.bind(value.as_deref()),
                            Argument::Bytes(value) => query.bind(value),
                            other => $rest(query, other),
                        };
                    }
                    if !statement.has_columns() {
                        let done = query.execute(&mut *self).await?;
                        rows.resize_with(rows.len() + done.rows_affected() as usize, Row::empty);
                        continue;
                    }
                    for row in query.fetch_all(&mut *self).await? {
                        let cell = |index| match row.try_get_raw(index)? {
                            value if value.is_null() => Ok(Cell::Null),
                            value => $cell(&row, index, value.type_info().name()),
                        };
                        let cells: sqlx::Result<_> = (0..row.len()).map(cell).collect();
                        rows.push(Row::of(cells?));
                    }
                }
                Ok(rows)
            }
        }
    };
}

#[cfg(any(feature = "mysql-like", feature = "sqlite"))]
fn bind_nothing<Q>(query: Q, _: Argument<'_>) -> Q {
    query
}

#[cfg(feature = "postgres")]
mod postgres {
    use sqlx::postgres::{PgArguments, PgRow};

    use super::*;
    use crate::statement::Value;

    type Query<'q> = sqlx::query::Query<'q, sqlx::Postgres, PgArguments>;

    fn bind<'q>(query: Query<'q>, value: Argument<'_>) -> Query<'q> {
        match value {
            Argument::Uuid(id) => query.bind(id),
            Argument::List(Value::Ints(list)) => query.bind(list),
            Argument::List(Value::Texts(list)) => query.bind(list),
            Argument::List(Value::Uuids(list)) => query.bind(list),
            Argument::List(Value::Blobs(list)) => {
                query.bind(list.iter().map(|blob| &**blob).collect::<Vec<&[u8]>>())
            }
            _ => query,
        }
    }

    fn cell(row: &PgRow, index: usize, of_type: &str) -> sqlx::Result<Cell> {
        Ok(match of_type {
            "BOOL" => Cell::Int(row.try_get::<bool, _>(index)?.into()),
            "INT2" | "INT4" | "INT8" => Cell::Int(row.try_get_unchecked(index)?),
            "UUID" => Cell::Uuid(row.try_get(index)?),
            _ => Cell::Bytes(row.try_get_unchecked(index)?),
        })
    }

    run_on!(sqlx::PgConnection, Dialect::Postgres, bind, cell);
}

#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod mysql {
    use super::*;

    fn cell(row: &sqlx::mysql::MySqlRow, index: usize, of_type: &str) -> sqlx::Result<Cell> {
        Ok(match of_type.contains("INT") || of_type == "BOOLEAN" {
            true => Cell::Int(row.try_get_unchecked(index)?),
            false => Cell::Bytes(row.try_get_unchecked(index)?),
        })
    }

    run_on!(sqlx::MySqlConnection, Dialect::Mysql, bind_nothing, cell);
}

#[cfg(feature = "sqlite")]
mod sqlite {
    use super::*;

    fn cell(row: &sqlx::sqlite::SqliteRow, index: usize, of_type: &str) -> sqlx::Result<Cell> {
        Ok(match of_type {
            "TEXT" | "BLOB" => Cell::Bytes(row.try_get_unchecked(index)?),
            _ => Cell::Int(row.try_get_unchecked(index)?),
        })
    }

    run_on!(sqlx::SqliteConnection, Dialect::Sqlite, bind_nothing, cell);
}
