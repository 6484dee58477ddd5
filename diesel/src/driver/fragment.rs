//! Hands a statement to Diesel. Unlike `sql_query`, a hand-written fragment is prepared only once.

use diesel::backend::Backend;
use diesel::connection::{TransactionDepthChange, TransactionManagerStatus};
use diesel::query_builder::{AstPass, Query, QueryId};
use diesel::query_dsl::RunQueryDslSupport;
use diesel::row::{Field, NamedRow};
use diesel::{QueryResult, deserialize};

use super::bound::{Bound, Output};
use super::execution::Execution;
use crate::statement::{Cell, Row};

/// How one backend takes values.
pub(super) trait Binder: Backend {
    fn bind<'b>(out: &mut AstPass<'_, 'b, Self>, value: Bound<'b>) -> QueryResult<()>;
}

impl<'b, DB: Binder> Output<'b> for AstPass<'_, 'b, DB> {
    fn sql(&mut self, sql: &str) {
        self.push_sql(sql);
    }

    fn bind(&mut self, value: Bound<'b>) -> QueryResult<()> {
        DB::bind(self, value)
    }

    fn forbid_caching(&mut self) {
        self.unsafe_to_cache_prepared();
    }
}

/// One of Diesel's rows, with `read` for each value that is not null.
pub(super) fn read_row<'a, DB: Backend>(
    row: &impl NamedRow<'a, DB>,
    read: impl Fn(DB::RawValue<'_>) -> deserialize::Result<Cell>,
) -> deserialize::Result<Row> {
    let mut cells = Vec::with_capacity(row.field_count());
    for index in 0..row.field_count() {
        let field = diesel::row::Row::get(row, index).ok_or("a column is missing")?;
        cells.push(field.value().map_or(Ok(Cell::Null), &read)?);
    }
    Ok(Row::of(cells))
}

/// Runs a statement on a Diesel connection, and gives all its rows. `$wait` is `.await`, or nothing.
macro_rules! run_on {
    ($connection:expr, $statement:expr $(, $($wait:tt)+)?) => {{
        let (mut rows, has_columns) = (Vec::new(), $statement.has_columns());
        let mut result = Ok(());
        for execution in $crate::driver::Execution::all($statement) {
            result = match has_columns {
                true => execution.load::<Row>($connection)$($($wait)+)?.map(|found| rows.extend(found)),
                false => execution.execute($connection)$($($wait)+)?.map(|count| rows.resize_with(rows.len() + count, Row::empty)),
            };
            if result.is_err() {
                break;
            }
        }
        result.map(|()| rows)
    }};
}
pub(crate) use run_on;

impl QueryId for Execution<'_> {
    type QueryId = ();
    // The cache is keyed by the text, which varies.
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl Query for Execution<'_> {
    type SqlType = diesel::sql_types::Untyped;
}

impl RunQueryDslSupport for Execution<'_> {}

pub(crate) fn depth(status: &mut TransactionManagerStatus) -> Option<u32> {
    Some(status.transaction_depth().ok()?.map_or(0, u32::from))
}

pub(super) fn mark(status: &mut TransactionManagerStatus, open: bool) -> QueryResult<()> {
    *status = TransactionManagerStatus::default();
    if open {
        status
            .transaction_state()?
            .change_transaction_depth(TransactionDepthChange::IncreaseDepth)?;
    }
    Ok(())
}
