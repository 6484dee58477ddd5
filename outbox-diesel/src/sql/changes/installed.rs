//! Finds the triggers that a table has, however it was spelled or named when it got them.

use ferrybox_core::{Error, ErrorKind, EventId};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::Session;

use super::triggers::{Capture, literal, table_name};
use super::{mysql, postgres, sqlite};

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

impl Capture {
    pub(super) fn usual_name(&self, database: &Database) -> String {
        name_for(database, &self.table, self.event_type)
    }

    /// How statements are given the table's name.
    pub(super) fn bound_name(&self, database: &Database) -> String {
        if database.engine() == Postgres {
            table_name(database, &self.table)
        } else {
            self.table.clone()
        }
    }

    /// It needs none of ferrybox's tables.
    pub(super) async fn on_table(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<Vec<String>, Error> {
        let (select, mark) = match database.engine() {
            Postgres => (
                "select tgname::text from pg_trigger join pg_proc p on p.oid = tgfoid
                 where tgrelid = to_regclass($table) and starts_with(tgname, '{channel}_changes_') and tgname = proname
                     and tgparentid = 0 and strpos(prosrc, $mark) > 0 order by 1",
                postgres::mark(self.event_type),
            ),
            Sqlite => (
                "select substr(name, 1, length(name) - 7) from sqlite_master
                 where type = 'trigger' and tbl_name = $table collate nocase and name glob '@changes_*_insert'
                     and instr(sql, $mark) > 0 order by 1",
                format!("* 1000, {}, ", literal(self.event_type)),
            ),
            Mysql => (
                "select distinct left(trigger_name, length('@changes_') + 8) from information_schema.triggers
                 where trigger_schema = database() and event_object_table = $table
                     and instr(trigger_name, '@changes_') = 1 and instr(action_statement, $mark) > 0 order by 1",
                mysql::mark(self.event_type),
            ),
        };
        let select = database.sql(LOOKING, select).bind("table", self.bound_name(database));
        session.query(select.bind("mark", mark)).await
    }

    /// Fails if the table is a partition, or has one, whose changes are published already.
    async fn check_partitions(
        &self,
        database: &Database,
        session: &mut Session,
    ) -> Result<(), Error> {
        let select = "select tgrelid::regclass::text from pg_trigger join pg_proc p on p.oid = tgfoid
            where tgparentid = 0 and starts_with(tgname, '{channel}_changes_') and strpos(prosrc, $mark) > 0 and tgrelid in (
                select relid from pg_partition_ancestors(to_regclass($table))
                union select relid from pg_partition_tree(to_regclass($table)))";
        let select = database.sql(LOOKING, select).bind("table", self.bound_name(database));
        let select = select.bind("mark", postgres::mark(self.event_type));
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
        if database.engine() == Postgres {
            self.check_partitions(database, session).await?;
        }
        let (usual, bound) = (self.usual_name(database), self.bound_name(database));
        let (full_name, holder) = match database.engine() {
            Postgres => (
                "(pg_identify_object('pg_class'::regclass, to_regclass($table), 0)).identity",
                "select c.relnamespace = (select relnamespace from pg_class where oid = to_regclass($table))
                 from pg_trigger join pg_class c on c.oid = tgrelid where tgname = $usual and not relispartition",
            ),
            Sqlite => ("lower($table)", "select true from sqlite_master where name = $usual || '_insert'"),
            // No trigger there is without its record.
            Mysql => ("$table", "select null"),
        };
        let select = format!(
            "select coalesce({full_name}, ''),
                 (select min(name) from @captures where table_name = {full_name} and event_type = $type),
                 exists (select 1 from @captures where name = $usual), ({holder} limit 1)"
        );
        let select =
            database.sql(LOOKING, select).bind("table", bound).bind("type", self.event_type);
        let select = select.bind("usual", &*usual);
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

    /// Elsewhere the triggers' own script does this.
    pub(super) async fn record(
        &self,
        database: &Database,
        session: &mut Session,
        name: &str,
    ) -> Result<(), Error> {
        if database.engine() == Sqlite {
            let record = "insert or replace into @captures values ($name, lower($table), $type)";
            let record = database
                .sql("record the triggers", record)
                .bind("name", name)
                .bind("table", &*self.table);
            session.execute(record.bind("type", self.event_type)).await?;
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
        let remove = match database.engine() {
            Postgres => postgres::remove(database, name),
            Sqlite => sqlite::remove(name),
            Mysql => mysql::remove(&mysql::names(database, session, name).await?),
        };
        session.batch(REMOVING, remove).await?;
        let delete = database.sql(REMOVING, "delete from @captures where name = $name");
        session.execute(delete.bind("name", &**name)).await?;
    }
    Ok(())
}
