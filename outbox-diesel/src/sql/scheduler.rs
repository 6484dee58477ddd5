//! Finds and takes what has fallen due.

use ferrybox_core::{Error, EventId, Message};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{FromRow, Row, Rows, Session};
use jiff::Timestamp;

const PUBLISHING: &str = "publish the delayed messages that are due";
const NOT_FROZEN: &str = "not exists (select 1 from @flags where name = 'frozen')";

/// Those of `names` that another service has declared, each with that service.
pub(crate) async fn declared_by_others(
    database: &Database,
    service: &str,
    names: Vec<&str>,
) -> Result<Vec<(String, String)>, Error> {
    let select = "select name, declared_by from @schedules where name {in $names} and declared_by <> $service";
    let select = database.sql("read the schedules", select).bind("service", service);
    database.query(select.bind("names", names)).await
}

/// Up to 100 running schedules that a service has declared, other than `names`.
pub(crate) async fn declared_besides(
    database: &Database,
    service: &str,
    names: Vec<&str>,
) -> Result<Vec<String>, Error> {
    let select = "select name from @schedules
        where declared_by = $service and not paused and not (name {in $names}) limit 100";
    let select = database.sql("read the schedules", select).bind("service", service);
    database.query(select.bind("names", names)).await
}

/// The microseconds until the next delayed message is due, and until the next schedule.
pub(crate) async fn next_due(database: &Database) -> Result<(Option<i64>, Option<i64>), Error> {
    let select = "select (select min(due_at) from @delayed) - {now},
        case when exists (select 1 from @schedules where triggers > 0) then -1
            when not exists (select 1 from @flags where name = 'frozen')
                then (select min(next_at) from @schedules) - {now} end";
    Ok(database
        .query(database.sql("look for due messages", select))
        .await?
        .pop()
        .unwrap_or_default())
}

/// Locks up to `limit` due messages, earliest first, and returns their ids and sizes. There are none
/// while another node does so, or two batches with the same key could commit the wrong way round.
pub(crate) async fn lock_due(
    database: &Database,
    transaction: &mut Session,
    limit: usize,
) -> Result<Vec<(EventId, usize)>, Error> {
    let due = "select id, length(payload) from @delayed where due_at < {now}
        order by due_at, seq limit $limit {skip_locked}";
    let (turn, due) = match database.engine() {
        Postgres => ("select 1 where pg_try_advisory_xact_lock({lock_class}, -2)", due),
        Sqlite => ("select 1", due),
        Mysql => (
            "select 1 from @flags where name = 'delays' for update skip locked",
            "select id, length(payload) from @delayed force index (by_due_at) where due_at < {now}
             order by due_at, seq limit $limit for update skip locked",
        ),
    };
    if transaction.execute(database.sql(PUBLISHING, turn)).await? == 0 {
        return Ok(Vec::new());
    }
    transaction.query(database.sql(PUBLISHING, due).bind("limit", limit)).await
}

/// Deletes locked messages, and returns each with its due time, its number and how late it is.
pub(crate) async fn take_due(
    database: &Database,
    transaction: &mut Session,
    ids: Vec<EventId>,
) -> Result<Vec<(Timestamp, i64, i64, Message)>, Error> {
    let sql = |template| database.sql(PUBLISHING, template);
    match database.engine() {
        Postgres | Sqlite => {
            let take = "delete from @delayed where id {in $ids} returning due_at, seq, {now} - due_at, {message}";
            transaction.query(sql(take).bind("ids", ids)).await
        }
        Mysql => {
            let select =
                "select due_at, seq, {now} - due_at, {message} from @delayed where id {in $ids}";
            let taken = transaction.query(sql(select).bind("ids", ids.clone())).await?;
            let delete = "delete d from {rows} straight_join @delayed d force index (primary) on d.id = unhex(r.id)";
            transaction.execute(sql(delete).rows(Rows::of("id", ids))).await.map(|_| taken)
        }
    }
}

/// A locked schedule that is due or triggered.
pub(crate) struct DueSchedule {
    pub(crate) now: Timestamp,
    pub(crate) is_due: bool,
    pub(crate) name: String,
    pub(crate) expression: String,
    pub(crate) zone: String,
    pub(crate) calendar: Option<String>,
    pub(crate) catch_up: usize,
    pub(crate) deliver_to: Option<String>,
    pub(crate) triggers: usize,
    pub(crate) next_at: Option<Timestamp>,
    /// Nothing at or before this instant may run.
    pub(crate) floor: Timestamp,
    pub(crate) last_runs: Option<String>,
    pub(crate) template: Message,
    /// The database's name, or its file.
    pub(crate) place: String,
}

impl FromRow for DueSchedule {
    fn read(row: &mut Row) -> Option<Self> {
        let (now, is_due, name, expression, zone, calendar, catch_up) = row.take()?;
        let (deliver_to, triggers, next_at, floor, last_runs, template, place) = row.take()?;
        Some(Self {
            now,
            is_due,
            name,
            expression,
            zone,
            calendar,
            catch_up,
            deliver_to,
            triggers,
            next_at,
            floor,
            last_runs,
            template,
            place,
        })
    }
}

/// Locks up to `limit` triggered schedules, and as many that are due.
pub(crate) async fn lock_schedules(
    database: &Database,
    transaction: &mut Session,
    limit: usize,
) -> Result<Vec<DueSchedule>, Error> {
    let place = match database.engine() {
        Postgres => "current_database()",
        Sqlite => "(select file from pragma_database_list where name = 'main')",
        Mysql => "database()",
    };
    let mut due = Vec::new();
    let timed = format!("next_at <= {{now}} and triggers = 0 and {NOT_FROZEN} order by next_at");
    for which in ["triggers > 0", &timed] {
        let select = format!(
            "select {{now}}, coalesce(next_at <= {{now}} and {NOT_FROZEN}, false), name, expression, zone,
                 calendar, catch_up, deliver_to, triggers, next_at,
                 case when last_at > changed_at then last_at else changed_at end, last_runs, {{message}}, {place}
             from @schedules where {which} limit $limit {{skip_locked}}"
        );
        let select = database.sql("read the schedules that are due", select);
        due.extend(transaction.query(select.bind("limit", limit)).await?);
    }
    Ok(due)
}

/// What a schedule has done in one batch.
pub(crate) struct Move<'a> {
    pub(crate) name: &'a str,
    pub(crate) next: Option<Timestamp>,
    pub(crate) last: Option<Timestamp>,
    pub(crate) runs: Option<String>,
    /// How many of its triggers it has used.
    pub(crate) fired: usize,
    pub(crate) problem: Option<String>,
}

pub(crate) async fn move_on(
    database: &Database,
    transaction: &mut Session,
    moves: Vec<Move<'_>>,
) -> Result<(), Error> {
    let names: Vec<_> = moves.iter().map(|one| one.name).collect();
    let mut rows = Rows::new("name, next, last, runs, fired, problem");
    for Move { name, next, last, runs, fired, problem } in moves {
        let [next, last] = [next, last].map(|at| at.map(Timestamp::as_microsecond));
        rows.push([
            name.into(),
            next.into(),
            last.into(),
            runs.into(),
            fired.into(),
            problem.into(),
        ]);
    }
    let update = match database.engine() {
        Postgres => {
            "update @schedules as s set next_at = r.next, last_at = coalesce(r.last, last_at),
                 last_runs = r.runs, triggers = triggers - r.fired, error = r.problem
             from {rows} where s.name = r.name and s.name {in $names}"
        }
        Sqlite | Mysql => {
            "update @schedules set next_at = $next, last_at = coalesce($last, last_at),
                 last_runs = $runs, triggers = triggers - $fired, error = $problem
             where name = $name"
        }
    };
    let update = database.sql("move the schedules on", update).bind("names", names);
    transaction.execute(update.rows(rows)).await.map(drop)
}
