//! SeaORM. Its transaction does not lend its connection, so it can only publish.

use std::sync::Arc;

use ferrybox_core::{Error, ErrorKind};
use sea_orm::sea_query::Value as Sea;
use sea_orm::{ConnectionTrait, DatabaseTransaction, DbBackend, DbErr, RuntimeErr};

use super::execution::Execution;
use super::lists::array_literal;
use super::sqlx::errors;
use super::text::{Argument, Text};
use crate::dialect::Dialect;
use crate::statement::{Cell, Row, Statement};

pub(crate) fn dialect(transaction: &DatabaseTransaction) -> Dialect {
    match transaction.get_database_backend() {
        DbBackend::MySql => Dialect::Mysql,
        DbBackend::Sqlite => Dialect::Sqlite,
        _ => Dialect::Postgres,
    }
}

pub(crate) fn failed(attempted: &str, error: DbErr) -> Error {
    match error {
        DbErr::Conn(RuntimeErr::SqlxError(cause))
        | DbErr::Exec(RuntimeErr::SqlxError(cause))
        | DbErr::Query(RuntimeErr::SqlxError(cause)) => match Arc::try_unwrap(cause) {
            Ok(cause) => errors::failed(attempted, cause),
            Err(shared) => crate::error::failed(attempted, errors::translate(&shared)),
        },
        other => Error::new(ErrorKind::Invalid, attempted, other),
    }
}

pub(crate) async fn run(
    transaction: &DatabaseTransaction,
    statement: &Statement,
) -> Result<Vec<Row>, DbErr> {
    let (backend, mut rows) = (transaction.get_database_backend(), Vec::new());
    for execution in Execution::all(statement) {
        let text = Text::with_lists_as_text(statement, &execution);
        let Text { sql, values, .. } = text.map_err(|cause| DbErr::Custom(cause.to_string()))?;
        let query =
            sea_orm::Statement::from_sql_and_values(backend, sql, values.into_iter().map(value));
        if !statement.has_columns() {
            let done = transaction.execute_raw(query).await?;
            rows.resize_with(rows.len() + done.rows_affected() as usize, Row::empty);
            continue;
        }
        for row in transaction.query_all_raw(query).await? {
            let cells: Result<_, _> =
                (0..row.column_names().len()).map(|index| cell(&row, index)).collect();
            rows.push(Row::of(cells?));
        }
    }
    Ok(rows)
}

fn value(argument: Argument<'_>) -> Sea {
    match argument {
        Argument::Bool(value) => value.into(),
        Argument::Int(value) => value.into(),
        Argument::Text(value) => value.map(|text| text.into_owned()).into(),
        Argument::Bytes(value) => value.map(<[u8]>::to_vec).into(),
        Argument::Uuid(value) => value.into(),
        Argument::List(list) => array_literal(list).into(),
    }
}

/// SeaORM does not tell a column's type, so each is tried.
fn cell(row: &sea_orm::QueryResult, index: usize) -> Result<Cell, DbErr> {
    fn read<T: sea_orm::TryGetable>(
        (row, index): (&sea_orm::QueryResult, usize),
        cell: fn(T) -> Cell,
    ) -> Result<Cell, DbErr> {
        Ok(row.try_get_by_index::<Option<T>>(index)?.map_or(Cell::Null, cell))
    }
    let at = (row, index);
    read(at, Cell::Int)
        .or_else(|_| read(at, Cell::Bytes))
        .or_else(|_| read(at, Cell::Uuid))
        .or_else(|_| read(at, |text: String| Cell::Bytes(text.into_bytes())))
        .or_else(|_| read(at, |number: i32| Cell::Int(number.into())))
        .or_else(|_| read(at, |value: bool| Cell::Int(value.into())))
}
