//! Lists messages, a page at a time.

use std::fmt;
use std::str::FromStr;

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::internal::{FromRow, Row};
use jiff::Timestamp;
use serde::Serialize;

use crate::sources::Source;
use crate::{Admin, Filter, Kind, State};

/// Rows that one call looks through for matches.
pub(crate) const SEARCH_WINDOW: usize = 20_000;
const LARGEST_PAGE: usize = 1000;

/// One message in one state.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Entry {
    /// Where it is.
    pub state: State,
    /// Its id.
    pub id: EventId,
    /// When it entered the state; if it is scheduled, when it is due.
    pub at: Timestamp,
    /// Its kind; unknown for a processed id.
    pub kind: Option<Kind>,
    /// The event's name; unknown for a processed id.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Its tenant.
    pub tenant: Option<String>,
    /// Its key.
    pub key: Option<String>,
    /// Its correlation id.
    pub correlation_id: Option<String>,
    /// The subscription that this state is for.
    pub subscription: Option<String>,
    /// Failed attempts.
    pub attempts: u32,
    /// The last failure, with its causes. On a processed id, what an operator did to it.
    pub error: Option<String>,
    /// When it is next tried.
    pub due_at: Option<Timestamp>,
}

/// Where a page ended. It can be printed and parsed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    order: i64,
    /// `None` passes every row that has this value.
    tiebreak: Option<String>,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.order)?;
        self.tiebreak.iter().try_for_each(|tiebreak| write!(f, "~{tiebreak}"))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (order, tiebreak) = text
            .split_once('~')
            .map_or((text, None), |(order, rest)| (order, Some(rest.to_owned())));
        match order.parse() {
            Ok(order) if !text.contains('\0') => Ok(Self { order, tiebreak }),
            _ => Err(Error::new(
                ErrorKind::Invalid,
                format!("go on from {text:?}"),
                "no page ended there",
            )),
        }
    }
}

impl Serialize for Cursor {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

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

pub(crate) struct Found(pub(crate) Cursor, pub(crate) Entry);

impl FromRow for Found {
    fn read(row: &mut Row) -> Option<Self> {
        let (order, tiebreak, state, id, at, kind): (_, _, String, _, _, Option<usize>) =
            row.take()?;
        let (event_type, tenant, key, correlation_id, subscription, attempts, error, due_at) =
            row.take()?;
        let kind = kind
            .and_then(|kind| [Kind::Immediate, Kind::Delayed, Kind::Recurring].get(kind).copied());
        let state = state.parse().ok()?;
        let entry = Entry {
            state,
            id,
            at,
            kind,
            event_type,
            tenant,
            key,
            correlation_id,
            subscription,
            attempts,
            error,
            due_at,
        };
        Some(Self(Cursor { order, tiebreak: Some(tiebreak) }, entry))
    }
}

impl Source {
    /// The select list that [`Found`] reads.
    pub(crate) fn columns(&self, state: State) -> String {
        let Self { order, tiebreak, at, kind, subscription, attempts, error, due_at, .. } = self;
        let message = if self.has_message {
            "m.type, m.tenant, m.key, m.correlation_id"
        } else {
            "null, null, null, null"
        };
        format!(
            "{order}, {tiebreak}, '{state}', m.id, {at}, {kind}, {message}, {subscription}, {attempts}, {error}, {due_at}"
        )
    }
}

impl Admin {
    /// Up to `limit` (at most 1,000) messages that match, from `after` on.
    pub async fn list(
        &self,
        filter: &Filter,
        after: Option<&Cursor>,
        limit: usize,
    ) -> Result<Page, Error> {
        let (source, limit) =
            (Source::of(filter.state, &self.database), limit.clamp(1, LARGEST_PAGE));
        let Source { table, order, tiebreak, newest_first, .. } = source;
        let (ahead, behind, direction) =
            if newest_first { ("<", ">", "desc") } else { (">", "<", "asc") };
        let conditions = filter.conditions(&source)?;
        let mut range = match after {
            None => String::new(),
            Some(Cursor { tiebreak: None, .. }) => format!(" and {order} {ahead} $12"),
            Some(_) => format!(
                " and {order} {ahead}= $12 and ({order} {ahead} $12 or {tiebreak} {ahead} $13)"
            ),
        };
        let statement = |sql: String, end: Option<i64>| {
            let statement = filter.bind(self.database.sql("list the messages", sql));
            statement
                .bind(after.map(|at| at.order))
                .bind(after.and_then(|at| at.tiebreak.clone()))
                .bind(end)
        };
        if order == source.at {
            // The index narrows these, so the search need not spend its window getting there.
            range +=
                &Filter { since: filter.since, until: filter.until, ..Filter::new(filter.state) }
                    .conditions(&source)?;
        }
        let by_index = (filter.id.is_some() && source.finds_ids)
            || (filter.causation_id.is_some() && filter.state == State::Sent);

        let mut ends: Vec<i64> = Vec::new();
        for part in source.parts.iter().filter(|_| !conditions.is_empty() && !by_index) {
            let end = format!(
                "select {order} from @{table} m where {part}{range} order by {order} {direction} limit 1 offset {SEARCH_WINDOW}"
            );
            ends.extend(self.database.read::<i64>(statement(end, None)).await?);
        }
        let end = if newest_first { ends.into_iter().max() } else { ends.into_iter().min() };
        if end.is_some() {
            range += &format!(" and {order} {behind}= $14");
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
                source.columns(filter.state),
                limit + 1
            );
            found.extend(self.database.read(statement(select, end)).await?);
        }
        found.sort_by(|a, b| if newest_first { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) });
        let has_more = found.len() > limit;
        found.truncate(limit);
        let next = match has_more {
            true => found.last().map(|last| last.0.clone()),
            false => end.map(|order| Cursor { order, tiebreak: None }),
        };
        let entries = found.into_iter().map(|found| found.1).collect();
        Ok(Page { entries, search_cut_short: !has_more && next.is_some(), next })
    }
}
