//! Takes rows out of the outbox. A number alone never says which row is meant: each delete also
//! names the event's id, and where it can, the outbox's life.

use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Kind, Rows, Session, Statement, message_rows};

use super::life::Life;

const ATTEMPTED: &str = "remove rows from the outbox";
/// Rows are deleted by their range if they are at least one in this many of it.
const SPARSEST_RANGE: usize = 4;

/// On MySQL, a shorter run is not worth a statement of its own.
const SHORTEST_RUN: usize = 48;

/// The bound rows, each found by its whole primary key.
const LISTED: &str = "{rows} straight_join @outbox o force index (primary) on o.seq = r.seq
    where o.id = unhex(r.id)";

/// Whether scattered rows cost several times as much to remove as consecutive ones.
pub(crate) fn prefers_runs(database: &Database) -> bool {
    match database.engine() {
        Postgres | Sqlite => false,
        Mysql => true,
    }
}

fn pairs(rows: &[(i64, EventId)]) -> Rows {
    let mut pairs = Rows::new("seq, id");
    rows.iter().for_each(|(seq, id)| pairs.push([(*seq).into(), (*id).into()]));
    pairs
}

/// Deletes rows, and keeps them as history of this kind, if there is one. Says how many it found.
pub(crate) async fn remove_confirmed(
    database: &Database,
    transaction: &mut Session,
    life: Life,
    rows: &[(i64, EventId)],
    history: Option<Kind>,
) -> Result<usize, Error> {
    if rows.is_empty() {
        return Ok(0);
    }
    let mut rows = rows.to_vec();
    rows.sort_unstable();
    match database.engine() {
        Postgres => {
            let remove = on_postgres(database, &rows, history).bind("life", life.0);
            Ok(transaction.query(remove).await?.pop().unwrap_or(0))
        }
        Sqlite => on_sqlite(database, transaction, &rows, history).await,
        Mysql => on_mysql(database, transaction, &rows, history).await,
    }
}

async fn on_sqlite(
    database: &Database,
    transaction: &mut Session,
    rows: &[(i64, EventId)],
    history: Option<Kind>,
) -> Result<usize, Error> {
    let (seqs, ids): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
    let sql = |template| {
        database.sql(ATTEMPTED, template).bind("seqs", seqs.clone()).bind("ids", ids.clone())
    };
    if let Some(kind) = history {
        let keep = "insert into @sent (at, seq, kind, {message})
            select {now}, seq, $kind, {message} from @outbox where seq {in $seqs} and id {in $ids}";
        transaction.execute(sql(keep).bind("kind", kind as i64)).await?;
    }
    transaction.execute(sql("delete from @outbox where seq {in $seqs} and id {in $ids}")).await
}

/// The rows are in order. A long run of numbers goes by its range, which costs half as much.
async fn on_mysql(
    database: &Database,
    transaction: &mut Session,
    rows: &[(i64, EventId)],
    history: Option<Kind>,
) -> Result<usize, Error> {
    const IN_RUN: &str = "@outbox o force index (primary)
        where seq between $first and $last and id = unhex(substr(cast($ids as binary), 32 * (seq - $first) + 1, 32))";
    let mut remove = async |which: &str, bind: &(dyn Fn(Statement) -> Statement + Sync)| {
        if let Some(kind) = history {
            let keep = format!(
                "insert into @sent (at, seq, kind, {{message}})
                 select {{now}}, o.seq, $kind, o.id, time, type, source, o.key, tenant, correlation_id,
                     causation_id, attributes, payload
                 from {which} for update"
            );
            transaction
                .execute(bind(database.sql(ATTEMPTED, keep)).bind("kind", kind as i64))
                .await?;
        }
        transaction.execute(bind(database.sql(ATTEMPTED, format!("delete o from {which}")))).await
    };
    let (mut listed, mut removed) = (Vec::new(), 0);
    for run in rows.chunk_by(|(seq, _), (next, _)| seq + 1 == *next) {
        // A range also locks the row after it, which must not be an open publisher's.
        let Some((after, range)) = run.split_last().filter(|_| run.len() >= SHORTEST_RUN) else {
            listed.extend(run);
            continue;
        };
        listed.push(*after);
        let ids: String = range.iter().map(|(_, id)| id.as_uuid().simple().to_string()).collect();
        let (first, last) = (after.0 - range.len() as i64, after.0 - 1);
        let bind =
            |sql: Statement| sql.bind("first", first).bind("last", last).bind("ids", ids.clone());
        removed += remove(IN_RUN, &bind).await?;
    }
    Ok(removed + remove(LISTED, &|sql| sql.rows(pairs(&listed))).await?)
}

/// The rows are in order, and there is at least one.
fn on_postgres(database: &Database, rows: &[(i64, EventId)], history: Option<Kind>) -> Statement {
    let (seqs, mut ids): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
    let [first, last] = [seqs.first(), seqs.last()].map(|seq| seq.copied().unwrap_or(0));
    let span = usize::try_from(last - first).unwrap_or(usize::MAX);
    // It descends the index anew for each number in a list, so a range costs far less.
    let which = if span / SPARSEST_RANGE < rows.len() {
        ids = vec![EventId::generate(); span + 1];
        rows.iter().for_each(|(seq, id)| ids[(seq - first) as usize] = *id);
        "seq between $first and $last and id = ($ids)[seq - $first + 1]"
    } else {
        // `width_bucket` finds a number's place in a sorted list by halving.
        "seq {in $seqs} and id = ($ids)[width_bucket(seq, $seqs)]"
    };
    let delete = format!("delete from @outbox where {which} and (select @outbox_life()) = $life");
    let remove = match history {
        None => format!("with gone as ({delete} returning 1) select count(*) from gone"),
        Some(_) => format!(
            "with gone as ({delete} returning *), kept as (
                 insert into @sent (at, seq, kind, {{message}}) select {{now}}, seq, $kind, {{message}} from gone
             ) select count(*) from gone"
        ),
    };
    let remove = database.sql(ATTEMPTED, remove).bind("kind", history.map(|kind| kind as i64));
    remove.bind("seqs", seqs).bind("ids", ids).bind("first", first).bind("last", last)
}

/// Deletes rows that go elsewhere, and returns the numbers of those that were still there.
pub(crate) async fn take(
    database: &Database,
    transaction: &mut Session,
    life: Life,
    rows: &[(i64, EventId)],
) -> Result<Vec<i64>, Error> {
    let seqs: Vec<_> = rows.iter().map(|(seq, _)| *seq).collect();
    let sql = |template| {
        database
            .sql(ATTEMPTED, template)
            .bind("life", life.0)
            .bind("seqs", seqs.clone())
            .rows(pairs(rows))
    };
    let delete = match database.engine() {
        Postgres => {
            "delete from @outbox where (seq, id) in (select seq, id from {rows})
             and (select @outbox_life()) = $life and seq {in $seqs} returning seq"
        }
        Sqlite => "delete from @outbox where seq = $seq and id = $id returning seq",
        Mysql => {
            let on_listed = |template| database.sql(ATTEMPTED, template).rows(pairs(rows));
            let lock = on_listed(format!("select o.seq from {LISTED} for update"));
            let found = transaction.query(lock).await?;
            transaction.execute(on_listed(format!("delete o from {LISTED}"))).await?;
            return Ok(found);
        }
    };
    transaction.query(sql(delete)).await
}

pub(crate) fn keep_unrouted(database: &Database, messages: &[&Message]) -> Vec<Statement> {
    let insert = match database.engine() {
        Postgres | Sqlite => {
            "insert into @unrouted (at, {message}) select {now}, {message} from {rows} order by n"
        }
        Mysql => {
            "insert into @unrouted (at, {message}) values {each}({now}, {message_values}){comma}"
        }
    };
    let groups = message_rows("", messages.iter().map(|message| (*message, [])));
    groups
        .into_iter()
        .map(|rows| database.sql("keep an unrouted message", insert).rows(rows))
        .collect()
}
