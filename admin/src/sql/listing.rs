//! Finds messages in one state.

use ferrybox_core::{Error, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};

use super::WINDOW;
use super::filters::{bind, conditions};
use super::sources::{IS_NEEDED_TO_MASK, Source};
use crate::entry::{Cursor, Found, Stretch};
use crate::filter::{Filter, State};

const READING_TIMELINE: &str = "read the timeline";

/// Up to `limit` that match, from `after` on, among a window of rows.
pub(crate) async fn page(
    database: &Database,
    filter: &Filter,
    after: Option<&Cursor>,
    limit: usize,
) -> Result<Stretch, Error> {
    stretch(database, Source::of(filter.state, database), IS_NEEDED_TO_MASK, filter, after, limit)
        .await
}

/// Like [`page`], with their payloads, and in the order in which they came.
pub(crate) async fn whole(
    database: &Database,
    filter: &Filter,
    after: Option<&Cursor>,
    limit: usize,
) -> Result<Stretch, Error> {
    let source = Source { newest_first: false, ..Source::of(filter.state, database) };
    stretch(database, source, "true", filter, after, limit).await
}

async fn stretch(
    database: &Database,
    source: Source,
    reads_payload: &str,
    filter: &Filter,
    after: Option<&Cursor>,
    limit: usize,
) -> Result<Stretch, Error> {
    let Source { table, order, tiebreak, newest_first, .. } = source;
    let (ahead, behind) = if newest_first { ("<", ">") } else { (">", "<") };
    let (narrowing, direction) = (conditions(filter, &source)?, source.direction());
    let mut range = match after {
        None => String::new(),
        Some(Cursor { tiebreak: None, .. }) => format!(" and {order} {ahead} $after"),
        Some(_) => format!(
            " and {order} {ahead}= $after and ({order} {ahead} $after or {tiebreak} {ahead} $tiebreak)"
        ),
    };
    let statement = |sql: String| {
        bind(filter, database.sql("list the messages", sql))
            .bind("after", after.map(|at| at.order))
            .bind("tiebreak", after.and_then(|at| at.tiebreak.clone()))
    };
    if order == source.at {
        // The index narrows these, so the search need not spend its window getting there.
        let times =
            Filter { since: filter.since, until: filter.until, ..Filter::new(filter.state) };
        range += &conditions(&times, &source)?;
    }
    let by_index = (filter.id.is_some() && source.finds_ids)
        || (filter.has_rows() && order == "m.seq")
        || (filter.causation_id.is_some() && filter.state == State::Sent);

    let mut ends: Vec<i64> = Vec::new();
    for part in source.parts.iter().filter(|_| !narrowing.is_empty() && !by_index) {
        let end = format!(
            "select {order} from @{table} m where {part}{range} order by {order} {direction} limit 1 offset {WINDOW}"
        );
        ends.extend(database.read::<i64>(statement(end)).await?);
    }
    let end = if newest_first { ends.into_iter().max() } else { ends.into_iter().min() };
    if end.is_some() {
        range += &format!(" and {order} {behind}= $end");
    }

    // Sums hide the ordering index, which the planner might else prefer to the one that finds.
    let (parts, sorted) = match by_index {
        true => (source.unindexed_parts, format!("{order} + 0")),
        false => (source.parts, order.to_owned()),
    };
    let (columns, ties) = (source.columns(reads_payload), source.ties());
    let mut found: Vec<Found> = Vec::new();
    for part in parts {
        let select = format!(
            "select {columns} from @{table} m where {part}{range}{narrowing} order by {sorted} {direction}{ties} limit {}",
            limit + 1
        );
        found.extend(database.read(statement(select).bind("end", end)).await?);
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

/// How many match, however far it must read.
pub(crate) async fn count(database: &Database, filter: &Filter) -> Result<u64, Error> {
    let source = Source::of(filter.state, database);
    let count = format!(
        "select count(*) from @{} m where ({}){}",
        source.table,
        source.parts.join(" or "),
        conditions(filter, &source)?
    );
    Ok(database
        .query(bind(filter, database.sql("count the messages", count)))
        .await?
        .pop()
        .unwrap_or(0))
}

/// Up to `limit` rows with these ids, in a state that has an index for them.
pub(crate) async fn with_ids(
    database: &Database,
    state: State,
    ids: Vec<EventId>,
    limit: usize,
) -> Result<Vec<Found>, Error> {
    let source = Source::of(state, database);
    let select = format!(
        "select {} from @{} m where m.id {{in $ids}}{} limit $limit",
        source.columns(IS_NEEDED_TO_MASK),
        source.table,
        if state == State::Processed { " and not m.dead" } else { "" }
    );
    database
        .read(database.sql("find the messages", select).bind("ids", ids).bind("limit", limit))
        .await
}

/// The sent messages that these caused.
pub(crate) async fn sent_effects(
    database: &Database,
    causes: &[EventId],
    limit: usize,
) -> Result<Vec<Found>, Error> {
    let columns = Source::of(State::Sent, database).columns(IS_NEEDED_TO_MASK);
    let select =
        format!("select {columns} from @sent m where m.causation_id {{in $causes}} limit $limit");
    let causes: Vec<_> = causes.iter().map(ToString::to_string).collect();
    database
        .read(database.sql(READING_TIMELINE, select).bind("causes", causes).bind("limit", limit))
        .await
}

/// Those of a correlation id, in a window of the messages that were sent from a time on.
pub(crate) async fn sent_from(
    database: &Database,
    from: i64,
    correlation_id: &str,
    limit: usize,
) -> Result<Vec<Found>, Error> {
    let source = Source::of(State::Sent, database);
    let (columns, mut found) = (source.columns(IS_NEEDED_TO_MASK), Vec::new());
    for part in source.parts {
        let select = match source.engine {
            Postgres | Sqlite => format!(
                "select {columns} from (select * from @sent m where {part} and at >= $from order by at limit {WINDOW}) m
                 where m.correlation_id = $correlation_id limit {limit}"
            ),
            // It would copy each payload of the window.
            Mysql => format!(
                "select {columns} from (
                     select kind, at, seq, correlation_id from @sent m where {part} and at >= $from order by at limit {WINDOW}
                 ) near straight_join @sent m on m.kind = near.kind and m.at = near.at and m.seq = near.seq
                 where near.correlation_id = $correlation_id limit {limit}"
            ),
        };
        let select = database.sql(READING_TIMELINE, select).bind("from", from);
        found.extend(database.read(select.bind("correlation_id", correlation_id)).await?);
    }
    Ok(found)
}

/// The oldest that have failed and hold their key, each with how many wait behind it, if that is known.
pub(crate) async fn stuck(
    database: &Database,
    limit: usize,
    most_behind: usize,
) -> Result<Vec<(Found, Option<u64>)>, Error> {
    let [waiting, pending] = [State::Waiting, State::Pending]
        .map(|state| Source::of(state, database).columns(IS_NEEDED_TO_MASK));
    let holds = format!("select seq from @holds order by seq limit {limit}");
    let waiting = match database.engine() {
        Postgres | Sqlite => format!(
            "select {waiting}, (select count(*) - 1 from (select 1 from @waiting w where w.queue = m.queue limit {}) behind)
             from @waiting m where m.error is not null order by m.seq limit {limit}",
            most_behind + 1
        ),
        Mysql => format!(
            "select {waiting}, if((select 1 from @waiting w where w.queue = m.queue limit 1 offset {most_behind}), {most_behind},
                 (select count(*) - 1 from @waiting w where w.queue = m.queue))
             from @waiting m force index (failed) where m.has_failed = 1 order by m.seq limit {limit}"
        ),
    };
    let held = match database.engine() {
        // An array is computed once, and leads PostgreSQL to an index.
        Postgres => format!(
            "select {pending}, cast(null as bigint) from @outbox m where m.seq = any(array({holds}))"
        ),
        Sqlite => format!("select {pending}, null from @outbox m where m.seq in ({holds})"),
        Mysql => format!(
            "select {pending}, null from ({holds}) held straight_join @outbox m on m.seq = held.seq"
        ),
    };
    let mut found = Vec::new();
    for select in [waiting, held] {
        found.extend(database.read(database.sql("find the stuck keys", select)).await?);
    }
    Ok(found)
}

/// What messages can be told apart by.
#[derive(Clone, Copy)]
pub(crate) enum Name {
    Subscription,
    Type,
    Tenant,
}

/// Those in a window of a state's rows, and for subscriptions the registered ones too.
pub(crate) async fn names(
    database: &Database,
    state: State,
    name: Name,
) -> Result<Vec<String>, Error> {
    let source = Source::of(state, database);
    let (column, others) = match name {
        Name::Subscription => (source.subscription, " union select name from @subscriptions"),
        Name::Type => ("m.type", ""),
        Name::Tenant => ("m.tenant", ""),
    };
    let (Source { table, order, .. }, part, direction) =
        (source, source.parts[0], source.direction());
    let select = format!(
        "select distinct name from (select {column} as name from @{table} m where {part}
             order by {order} {direction} limit {WINDOW}) latest where name is not null{others}"
    );
    database.read(database.sql("look for a like name", select)).await
}
