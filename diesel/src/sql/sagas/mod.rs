//! Sagas' instances. Whoever changes one first locks its row.

mod looking;
mod saving;

use ferrybox_core::internal::{Changes, Instance, Kept, SagaId};
use ferrybox_core::{Error, ErrorKind, Message, attribute};
pub use looking::{Count, counts, in_status, read, read_kept};
pub use saving::save;

use crate::Database;
use crate::dialect::Engine::{Mysql, Postgres, Sqlite};
use crate::session::Session;
use crate::statement::{FromRow, Row, Statement};

const LOCKING: &str = "lock a saga's instance";
const COLUMNS: &str = "instance, saga, tenant, id, status, since, spent_at, correlation_id, state_name, state_version, masked, state, notes";

/// A row, or why it cannot be read.
struct Stored(Result<Instance, Error>);

impl FromRow for Stored {
    fn read(row: &mut Row) -> Option<Self> {
        let (instance, saga, tenant, id): (uuid::Uuid, _, Option<String>, _) = row.take()?;
        let (status, since, spent_at, correlation_id): (_, _, _, String) = row.take()?;
        let (name, version, masked): (String, i64, Option<String>) = row.take()?;
        let mut state = Message::raw(name, row.take::<bytes::Bytes>()?);
        state.metadata_mut().set(attribute::VERSION, version.to_string());
        state.mark_sensitive(&masked.unwrap_or_default());
        let notes = serde_json::from_str(&row.take::<String>()?).map_err(|cause| {
            Error::new(
                ErrorKind::Invalid,
                format!("read the notes of the saga instance {instance}"),
                cause,
            )
        });
        let (instance, tenant, correlation_id) =
            (instance.into(), tenant.map(Into::into), correlation_id.into());
        Some(Self(notes.map(|notes| Instance {
            instance,
            saga,
            tenant,
            id,
            status,
            since,
            spent_at,
            correlation_id,
            state,
            notes,
        })))
    }
}

/// Binds the columns that can change, and `$instance`.
fn with_row(statement: Statement, instance: &Instance) -> Statement {
    let Instance { status, since, spent_at, correlation_id, state, notes, .. } = instance;
    statement
        .bind("instance", instance.instance.as_uuid())
        .bind("status", &**status)
        .bind("since", since.as_microsecond())
        .bind("spent_at", spent_at.map(|at| at.as_microsecond()))
        .bind("correlation_id", correlation_id.as_str())
        .bind("state_name", state.event_type())
        .bind("state_version", i64::from(state.version()))
        .bind("masked", state.attribute(attribute::MASKED))
        .bind("state", state.payload().clone())
        .bind("notes", serde_json::to_string(notes).unwrap_or_default())
}

/// Locks an instance's row. With none, it inserts `otherwise`, if there is that.
pub async fn lock(
    database: &Database,
    transaction: &mut Session,
    instance: SagaId,
    otherwise: Option<&Instance>,
) -> Result<Option<Changes>, Error> {
    const SELECT: &str = "select {now}, instance, saga, tenant, id, status, since, spent_at, correlation_id,
        state_name, state_version, masked, state, notes from @sagas where instance = $instance {for_update}";
    // Another transaction may insert the row first, and a third delete it again.
    loop {
        let select = database.sql(LOCKING, SELECT).bind("instance", instance.as_uuid());
        match (transaction.query(select).await?.pop(), otherwise) {
            (Some((now, Stored(found))), _) => return Ok(Some(Changes::new(found?, now))),
            (None, None) => return Ok(None),
            (None, Some(new)) => transaction.execute(insert(database, new)).await?,
        };
    }
}

fn insert(database: &Database, new: &Instance) -> Statement {
    let unless_there = match database.engine() {
        Postgres | Sqlite => "on conflict do nothing",
        Mysql => "on duplicate key update instance = instance",
    };
    let insert = format!(
        "insert into @sagas ({COLUMNS}) values ($instance, $saga, $tenant, $id, $status, {{now}}, $spent_at,
             $correlation_id, $state_name, $state_version, $masked, $state, $notes) {unless_there}"
    );
    with_row(database.sql(LOCKING, insert), new)
        .bind("saga", &*new.saga)
        .bind("tenant", new.tenant.as_ref().map(|tenant| tenant.as_str()))
        .bind("id", &*new.id)
}

/// The messages that a locked instance keeps, in their order.
pub async fn kept(
    database: &Database,
    transaction: &mut Session,
    instance: SagaId,
) -> Result<Vec<Kept>, Error> {
    transaction.query(select_kept(database, instance)).await
}

fn select_kept(database: &Database, instance: SagaId) -> Statement {
    let select = "select number, due_at, {message} from @saga_messages where instance = $instance order by number";
    database.sql("read a saga's early messages", select).bind("instance", instance.as_uuid())
}

impl FromRow for Kept {
    fn read(row: &mut Row) -> Option<Self> {
        let (number, until, message) = row.take()?;
        Some(Self { number, until, message })
    }
}
