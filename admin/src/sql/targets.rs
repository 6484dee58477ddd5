//! Finds and counts the rows that an action would take.

use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Statement;

use super::actions::Target;
use super::dead::IS_REQUEST;
use super::filters::{bind, conditions};
use super::sources::{IS_NEEDED_TO_MASK, Source};
use crate::action::Action;
use crate::entry::Found;
use crate::filter::{Filter, State};

pub(crate) struct Targets<'a> {
    database: &'a Database,
    filter: &'a Filter,
    source: Source,
    /// The statement's `from` and `where`.
    from: String,
}

impl<'a> Targets<'a> {
    pub(crate) fn new(
        database: &'a Database,
        action: Action,
        filter: &'a Filter,
    ) -> Result<Self, Error> {
        let source = Source::of(filter.state, database);
        let mut from =
            format!("from @{} m where true{}", source.table, conditions(filter, &source)?);
        match (action, filter.state) {
            (Action::Replay, _) if filter.leaves_out_requests() => {
                from += &format!(" and not {IS_REQUEST}")
            }
            (Action::RetryNow, State::Pending) => {
                from += " and m.seq in (select seq from @holds where active)"
            }
            _ => {}
        }
        Ok(Self { database, filter, source, from })
    }

    fn sql(&self, select: String) -> Statement {
        bind(self.filter, self.database.sql("find the messages", select))
    }

    /// How many there are, and their last row.
    pub(crate) async fn count(&self) -> Result<(u64, i64), Error> {
        let count = format!("select count(*), coalesce(max(m.seq), 0) {}", self.from);
        Ok(self.database.query(self.sql(count)).await?.pop().unwrap_or_default())
    }

    pub(crate) async fn oldest_rows(&self, limit: usize) -> Result<Vec<(i64, EventId)>, Error> {
        let select = format!(
            "select m.seq, m.id {} order by {}, m.seq limit $limit",
            self.from, self.source.order
        );
        self.database.query(self.sql(select).bind("limit", limit)).await
    }

    pub(crate) async fn oldest(&self, limit: usize) -> Result<Vec<Found>, Error> {
        let columns = self.source.columns(IS_NEEDED_TO_MASK);
        let select = format!(
            "select {columns} {} order by {}, m.seq limit $limit",
            self.from, self.source.order
        );
        self.database.query(self.sql(select).bind("limit", limit)).await
    }

    /// The place of the state's newest row, whether or not that matches.
    pub(crate) async fn newest_place(&self) -> Result<i64, Error> {
        let Source { table, order, .. } = self.source;
        let select = format!("select coalesce(max({order}), 0) from @{table} m");
        Ok(self.database.query(self.sql(select)).await?.pop().unwrap_or(0))
    }

    /// Those after a place and a row, up to the place `newest`, each with its place.
    pub(crate) async fn next(
        &self,
        after: (i64, i64),
        newest: i64,
        limit: usize,
    ) -> Result<Vec<(i64, Target)>, Error> {
        let (Source { order, subscription, .. }, from) = (self.source, &self.from);
        let queue = if matches!(self.filter.state, State::Dead | State::Waiting) {
            "m.queue"
        } else {
            "null"
        };
        let select = self.sql(format!(
            "select {order}, m.seq, m.id, {subscription}, {queue} {from}
                 and {order} >= $after and ({order} > $after or m.seq > $after_row) and {order} <= $newest
             order by {order}, m.seq limit $limit"
        ));
        let select = select.bind("after", after.0).bind("after_row", after.1);
        self.database.read(select.bind("newest", newest).bind("limit", limit)).await
    }
}
