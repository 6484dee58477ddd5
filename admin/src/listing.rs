//! Lists messages, a page at a time.

use ferrybox_core::{Error, EventId};
use serde::Serialize;

use crate::entry::{Found, IS_NEEDED_TO_MASK};
use crate::sources::{Source, WINDOW};
use crate::{Admin, Cursor, Entry, Filter, State};

const LARGEST_PAGE: usize = 1000;

/// Some of the messages that match a filter. Those still to be handled come oldest first, and
/// finished ones newest first.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Page {
    /// The messages.
    pub entries: Vec<Entry>,
    /// Where the next page starts; `None` at the end.
    pub next: Option<Cursor>,
    /// Whether the search stopped after 20,000 rows, before the page was full. More may match
    /// from `next` on.
    pub search_cut_short: bool,
}

/// A [`Page`] as it is read.
pub(crate) struct Stretch {
    pub(crate) found: Vec<Found>,
    pub(crate) next: Option<Cursor>,
    pub(crate) is_cut_short: bool,
}

impl Admin {
    /// Up to `limit` (at most 1,000) messages that match, from `after` on.
    pub async fn list(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Page, Error> {
        let Stretch { found, next, is_cut_short } = self.find(filter, after, limit).await?;
        let mut entries: Vec<_> = found.into_iter().map(|found| found.entry).collect();
        self.explain(entries.iter_mut().collect()).await?;
        Ok(Page { entries, next, search_cut_short: is_cut_short })
    }

    pub(crate) async fn find(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Stretch, Error> {
        let source = Source::of(filter.state, &self.database);
        self.read_stretch(source, IS_NEEDED_TO_MASK, filter, after, limit).await
    }

    /// Like [`find`](Self::find), with their payloads, and in the order in which they came.
    pub(crate) async fn find_whole(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Stretch, Error> {
        let source = Source { newest_first: false, ..Source::of(filter.state, &self.database) };
        self.read_stretch(source, "true", filter, after, limit).await
    }

    async fn read_stretch(
        &self,
        source: Source,
        reads_payload: &str,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Stretch, Error> {
        let limit = limit.clamp(1, LARGEST_PAGE);
        let Source { table, order, tiebreak, newest_first, .. } = source;
        let (ahead, behind) = if newest_first { ("<", ">") } else { (">", "<") };
        let (conditions, direction) = (filter.conditions(&source)?, source.direction());
        let mut range = match after {
            None => String::new(),
            Some(Cursor { tiebreak: None, .. }) => format!(" and {order} {ahead} $after"),
            Some(_) => format!(
                " and {order} {ahead}= $after and ({order} {ahead} $after or {tiebreak} {ahead} $tiebreak)"
            ),
        };
        let statement = |sql: String| {
            let statement = filter.bind(self.database.sql("list the messages", sql));
            statement
                .with("after", after.map(|at| at.order))
                .with("tiebreak", after.and_then(|at| at.tiebreak.clone()))
        };
        if order == source.at {
            // The index narrows these, so the search need not spend its window getting there.
            range +=
                &Filter { since: filter.since, until: filter.until, ..Filter::new(filter.state) }
                    .conditions(&source)?;
        }
        let by_index = (filter.id.is_some() && source.finds_ids)
            || (filter.has_rows() && order == "m.seq")
            || (filter.causation_id.is_some() && filter.state == State::Sent);

        let mut ends: Vec<i64> = Vec::new();
        for part in source.parts.iter().filter(|_| !conditions.is_empty() && !by_index) {
            let end = format!(
                "select {order} from @{table} m where {part}{range} order by {order} {direction} limit 1 offset {WINDOW}"
            );
            ends.extend(self.database.read::<i64>(statement(end)).await?);
        }
        let end = if newest_first { ends.into_iter().max() } else { ends.into_iter().min() };
        if end.is_some() {
            range += &format!(" and {order} {behind}= $end");
        }

        let mut found: Vec<Found> = Vec::new();
        for part in source.parts {
            // Sums hide the ordering index, which the planner might else prefer to the one that finds.
            let (part, sorted) = match by_index {
                true => (part.replace("m.kind", "m.kind + 0"), format!("{order} + 0")),
                false => ((*part).to_owned(), order.to_owned()),
            };
            let ties =
                if tiebreak == "''" { String::new() } else { format!(", {tiebreak} {direction}") };
            let select = format!(
                "select {} from @{table} m where {part}{range}{conditions} order by {sorted} {direction}{ties} limit {}",
                Found::columns(filter.state, &self.database, reads_payload),
                limit + 1
            );
            found.extend(self.database.read(statement(select).with("end", end)).await?);
        }
        found.sort_by(|a, b| a.cursor.cmp(&b.cursor));
        if newest_first {
            found.reverse();
        }
        let has_more = found.len() > limit;
        found.truncate(limit);
        let next = match has_more {
            true => found.last().map(|last| last.cursor.clone()),
            false => end.map(|order| Cursor { order, tiebreak: None }),
        };
        Ok(Stretch { found, is_cut_short: !has_more && next.is_some(), next })
    }

    /// Up to `limit` rows with these ids, in a state that has an index for them.
    pub(crate) async fn find_ids(
        &self,
        state: State,
        ids: Vec<EventId>,
        limit: usize,
    ) -> Result<Vec<Found>, Error> {
        let select = format!(
            "select {} from @{} m where m.id {{in $1}}{} limit $2",
            Found::columns(state, &self.database, IS_NEEDED_TO_MASK),
            Source::of(state, &self.database).table,
            if state == State::Processed { " and not m.dead" } else { "" }
        );
        self.database
            .read(self.database.sql("find the messages", select).bind(ids).bind(limit))
            .await
    }
}
