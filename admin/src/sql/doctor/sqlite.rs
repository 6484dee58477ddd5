//! The checks on SQLite.

use std::io::Read;
use std::path::Path;

use ferrybox_core::{Diagnosis, Error};
use ferrybox_diesel::Database;

use super::checks::{Check, OF_TABLES, check_tables, run};

/// SQLite starts its log over at 4 MB, unless a reader needs it.
const LARGE_LOG: u64 = 256 << 20;

const OF_FILE: [Check; 2] = [
    Check {
        code: "durability",
        select: "select 'synchronous is below full, so a power cut can lose commits whose events were sent or acknowledged'
            from pragma_synchronous where synchronous < 2",
        remedy: "set `pragma synchronous = full`",
    },
    Check {
        code: "bloat",
        select: "select 'the file has ' || (freelist_count * page_size / 1000000) || ' MB of free pages, most of its size'
            from pragma_freelist_count, pragma_page_count, pragma_page_size
            where freelist_count * page_size > 100000000 and freelist_count * 2 > page_count",
        remedy: "run VACUUM while nothing else writes",
    },
];

const OF_OWN_TABLES: [Check; 1] = [Check {
    code: "table-changes",
    select: "select 'the changes in ' || table_name || ' are not published as ' || event_type || ': its triggers are gone'
        from @captures c where not exists (select 1 from sqlite_master where name = c.name || '_insert'
                and lower(tbl_name) = table_name)
            and exists (select 1 from sqlite_master where lower(name) = table_name)",
    remedy: "call `TableChanges::install` again, or `uninstall`",
}];

/// Whether the file's header says that it has no write-ahead log.
fn has_rollback_journal(file: &Path) -> bool {
    let mut header = Vec::new();
    let read = std::fs::File::open(file).and_then(|file| file.take(20).read_to_end(&mut header));
    read.is_ok()
        && (header.is_empty() || header.starts_with(b"SQLite") && header.get(18) == Some(&1))
}

/// Says whether the tables can be read.
pub(super) async fn look(database: &Database, found: &mut Diagnosis) -> Result<bool, Error> {
    if let Some(file) = database.file() {
        let size_of_log = std::fs::metadata(format!("{}-wal", file.display())).map(|log| log.len());
        // Connecting would turn the log on. With a log, closing the file would drop this process's locks.
        if size_of_log.is_err() && has_rollback_journal(file) {
            let risk =
                "ferrybox has not used this file yet, and will switch it to a write-ahead log";
            found.add("migration", risk, "run `ferrybox migrate`");
            return Ok(false);
        }
        if let Ok(bytes @ LARGE_LOG..) = size_of_log {
            let risk = format!(
                "the write-ahead log has grown to {} MB, as under a long read",
                bytes / 1_000_000
            );
            found.add(
                "old-transaction",
                risk,
                "end that read, and run `pragma wal_checkpoint(truncate)`",
            );
        }
    }
    run(database, &OF_FILE, found).await?;
    let is_readable = check_tables(database, found).await?;
    if is_readable {
        run(database, &OF_OWN_TABLES, found).await?;
        run(database, &OF_TABLES, found).await?;
    }
    Ok(is_readable)
}
