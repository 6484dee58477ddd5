//! A filter as conditions on the alias `m`.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Cause, Statement};
use jiff::Timestamp;

use super::sources::Source;
use crate::filter::{Filter, MOST_ROWS};

/// Fails if it asks for what its state does not keep.
pub(crate) fn check(database: &Database, filter: &Filter) -> Result<(), Error> {
    conditions(filter, &Source::of(filter.state, database)).map(drop)
}

/// Conditions on what [`bind`] binds, each starting with ` and`.
pub(super) fn conditions(filter: &Filter, source: &Source) -> Result<String, Error> {
    let refused = |reason: &str| {
        Err(Error::new(ErrorKind::Invalid, format!("filter {} messages", filter.state), reason))
    };
    if !source.has_message
        && (filter.kind.is_some() || filter.texts()[..5].iter().any(|(_, text)| text.is_some()))
    {
        return refused("only their id, subscription and time are kept; look among the sent ones");
    }
    if filter.subscription.is_some() && source.subscription == "null" {
        return refused("they belong to no subscription yet");
    }
    if filter.texts().iter().flat_map(|(_, text)| *text).any(|text| text.contains('\0')) {
        return refused("no stored text has a NUL");
    }
    if (filter.rows.is_some() || filter.counted.is_some()) && !source.has_rows {
        return refused("they have no row numbers");
    }
    if filter.rows.as_ref().is_some_and(|rows| rows.len() > MOST_ROWS) {
        return refused("it names more than 1,000 rows");
    }
    let Source { subscription, error, kind, at, .. } = source;
    let plain = filter.texts().into_iter().take(5);
    let plain = plain.map(|(name, text)| (text.is_some(), format!("m.{name} = ${name}")));
    let others = [
        (filter.subscription.is_some(), format!("{subscription} = $subscription")),
        (filter.unsent, format!("{subscription} is null")),
        (filter.error.is_some(), format!("{error} = $error")),
        (filter.cause.is_some(), has_cause(source)),
        (filter.id.is_some(), "m.id = $id".to_owned()),
        (filter.kind.is_some(), format!("{kind} = $kind")),
        (filter.since.is_some(), format!("{at} >= $since")),
        (filter.until.is_some(), format!("{at} < $until")),
        (filter.rows.is_some(), "m.seq {in $rows}".to_owned()),
        (filter.counted.is_some(), "m.seq <= $last_row".to_owned()),
        (filter.listed().is_some(), "m.seq {in $listed_rows} and m.id {in $listed_ids}".to_owned()),
    ];
    let used = plain.chain(others).filter(|(is_used, _)| *is_used);
    Ok(used.map(|(_, condition)| format!(" and {condition}")).collect())
}

pub(super) fn bind(filter: &Filter, mut statement: Statement) -> Statement {
    for (name, text) in filter.texts() {
        statement = statement.bind(name, text.clone());
    }
    let (rows, ids) = filter.listed().cloned().unwrap_or_default();
    statement
        .bind("cause_pattern", filter.cause.as_deref().map(|cause| Cause::new(cause).pattern()))
        .bind("id", filter.id)
        .bind("kind", filter.kind.map(|kind| kind as i64))
        .bind("since", filter.since.map(Timestamp::as_microsecond))
        .bind("until", filter.until.map(Timestamp::as_microsecond))
        .bind("rows", filter.rows.clone().unwrap_or_default())
        .bind("last_row", filter.counted.as_ref().map(|counted| counted.last_row))
        .bind("listed_rows", rows)
        .bind("listed_ids", ids)
}

fn has_cause(Source { engine, error, .. }: &Source) -> String {
    match engine {
        Postgres => format!("{error} ~ $cause_pattern"),
        Sqlite => format!("ferrybox_has_cause({error}, $cause)"),
        Mysql => format!(
            "convert({error} using utf8mb4) collate utf8mb4_bin regexp concat('(?s)', $cause_pattern)"
        ),
    }
}
