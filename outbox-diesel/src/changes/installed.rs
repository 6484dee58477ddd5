//! Finds the triggers that a table has, however it was spelled or named when it got them.

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::internal::Session;
use ferrybox_diesel::{Database, Dialect};

use super::triggers::{literal, table_name};
use super::{TableChanges, postgres, sqlite};

const LOOKING: &str = "look for the triggers";

/// What there is of one table's triggers for one event.
pub(super) struct Installed {
    /// The name to use.
    pub(super) name: String,
    /// The names of those that are on the table. More than one would repeat each event.
    pub(super) on_table: Vec<String>,
    /// Whether it has never had them, nor has a table whose place it took.
    pub(super) is_first: bool,
}

fn name_for(database: &Database, table: &str, event_type: &str) -> String {
    let id = EventId::derive(table, event_type).as_uuid().as_fields().0;
    format!("{}_changes_{id:08x}", database.namespace())
}

pub(super) fn remove(database: &Database, name: &str) -> String {
    database.choose(postgres::remove(database, name), sqlite::remove(name))
}

impl TableChanges {
    pub(super) fn usual_name(&self, database: &Database) -> String {
        name_for(database, &self.table, self.event_type)
    }

    /// How statements are given the table's name.
    pub(super) fn bound_name(&self, database: &Database) -> String {
        database.choose(table_name(database, &self.table), self.table.clone())
    }

    /// It needs none of ferrybox's tables.
    pub(super) async fn on_table(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<Vec<String>, Error> {
        let (select, mark) = database.choose(
            (
                "select tgname::text from pg_trigger join pg_proc p on p.oid = tgfoid
                 where tgrelid = to_regclass($1) and starts_with(tgname, $2) and tgname = proname and tgparentid = 0
                     and strpos(prosrc, $3) > 0 order by 1",
                postgres::mark(self.event_type),
            ),
            (
                "select substr(name, 1, length(name) - 7) from sqlite_master
                 where type = 'trigger' and tbl_name = $1 collate nocase and name glob $2 || '*_insert'
                     and instr(sql, $3) > 0 order by 1",
                format!("* 1000, {}, ", literal(self.event_type)),
            ),
        );
        let select = database.sql(LOOKING, select).bind(self.bound_name(database));
        session.query(select.bind(format!("{}_changes_", database.namespace())).bind(mark)).await
    }

    /// Fails if the table is a partition, or has one, whose changes are published already.
    async fn check_partitions(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<(), Error> {
        let select = "select tgrelid::regclass::text from pg_trigger join pg_proc p on p.oid = tgfoid
            where tgparentid = 0 and starts_with(tgname, $2) and strpos(prosrc, $3) > 0 and tgrelid in (
                select relid from pg_partition_ancestors(to_regclass($1))
                union select relid from pg_partition_tree(to_regclass($1)))";
        let select = database.sql(LOOKING, select).bind(self.bound_name(database));
        let select = select
            .bind(format!("{}_changes_", database.namespace()))
            .bind(postgres::mark(self.event_type));
        let Some(other) = session.query::<String>(select).await?.pop() else { return Ok(()) };
        let reason = format!("it shares rows with {other}, which has the trigger for this event");
        Err(Error::new(
            ErrorKind::Setup,
            format!("change the triggers on {:?}", self.table),
            reason,
        ))
    }

    pub(super) async fn installed(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<Installed, Error> {
        let on_table = self.on_table(database, session).await?;
        if let Some(name) = on_table.first() {
            return Ok(Installed { name: name.clone(), on_table, is_first: false });
        }
        if database.dialect() == Dialect::Postgres {
            self.check_partitions(database, session).await?;
        }
        let (usual, bound) = (self.usual_name(database), self.bound_name(database));
        let (full_name, holder) = database.choose(
            (
                "(pg_identify_object('pg_class'::regclass, to_regclass($1), 0)).identity",
                "select c.relnamespace = (select relnamespace from pg_class where oid = to_regclass($1))
                 from pg_trigger join pg_class c on c.oid = tgrelid where tgname = $3 and not relispartition",
            ),
            ("lower($1)", "select true from sqlite_master where name = $3 || '_insert'"),
        );
        let select = format!(
            "select coalesce({full_name}, ''),
                 (select min(name) from @captures where table_name = {full_name} and event_type = $2),
                 exists (select 1 from @captures where name = $3), ({holder} limit 1)"
        );
        let select = database.sql(LOOKING, select).bind(bound).bind(self.event_type).bind(&*usual);
        let (full_name, recorded, is_taken, holder_is_near): (String, _, bool, Option<bool>) =
            session.query(select).await?.pop().unwrap_or_default();
        let (name, is_first) = match (recorded, is_taken, holder_is_near) {
            // A migration has rebuilt the table, or put another in its place.
            (Some(name), ..) => (name, false),
            (None, false, Some(true)) => (usual, false),
            (None, false, None) => (usual, true),
            _ => (name_for(database, &format!("the other {full_name}"), self.event_type), true),
        };
        Ok(Installed { name, on_table, is_first })
    }

    /// On PostgreSQL the function's own SQL does this.
    pub(super) async fn record(
        &self,
        database: &Database,
        session: &mut Session,
        name: &str,
    ) -> Result<(), Error> {
        if database.dialect() == Dialect::Sqlite {
            let record = "insert or replace into @captures values ($1, lower($2), $3)";
            let record = database.sql("record the triggers", record).bind(name).bind(&*self.table);
            session.execute(record.bind(self.event_type)).await?;
        }
        Ok(())
    }
}

/// Removes the triggers of these names, and the record of them.
pub(super) async fn forget(
    database: &Database,
    session: &mut Session,
    names: &[String],
) -> Result<(), Error> {
    const REMOVING: &str = "remove the triggers";
    for name in names {
        session.batch(REMOVING, remove(database, name)).await?;
        let delete = database.sql(REMOVING, "delete from @captures where name = $1");
        session.execute(delete.bind(&**name)).await?;
    }
    Ok(())
}
