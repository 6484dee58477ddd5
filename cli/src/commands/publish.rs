//! `ferrybox publish`. It checks the whole file into a temporary one first, so that its memory is
//! flat and its one transaction never waits for input.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use ferrybox::admin::{Admin, SensitiveFields};
use ferrybox::{Database, EventId, Message, Outbox};

use crate::Failure;
use crate::args::Shared;
use crate::input::{Events, event};
use crate::output::{self, counted};

const BATCH: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;
/// JSON cannot have it, so it can end each event.
const END: u8 = 0;
/// Names that look like an attribute's, and that attribute.
const NEAR_MISSES: [(&str, &str); 6] = [
    ("tenant", "tenantid"),
    ("key", "partitionkey"),
    ("partition", "partitionkey"),
    ("correlation", "correlationid"),
    ("causation", "causationid"),
    ("payload", "data"),
];

fn spooling() -> impl FnOnce(std::io::Error) -> Failure {
    Failure::io("use a temporary file (TMPDIR says where)")
}

pub(super) async fn run(shared: &Shared, file: &Path, allow_masked: bool) -> Result<(), Failure> {
    let database = shared.database()?;
    // A publisher's role need not be able to read.
    let fields = Admin::new(&database).sensitive_fields().await.unwrap_or_default();
    let mut spool = check(file, &fields, allow_masked)?;
    database.check_schema().await?;
    let (count, notes) = survey(&database, &mut spool).await?;

    let (outbox, mut batches) = (Outbox::new("ferrybox", &database), Batches::of(&mut spool)?);
    let mut transaction = database.transaction().await?;
    while let Some(batch) = batches.next()? {
        outbox.publish_in(&mut transaction, batch).await?;
    }
    transaction.commit().await?;
    notes.iter().for_each(|note| output::note(note));
    match shared.json {
        true => print_ids(count, &mut spool),
        false => output::lines(&format!("Published {}.", counted(count, "event"))),
    }
}

fn check(file: &Path, fields: &SensitiveFields, allow_masked: bool) -> Result<File, Failure> {
    let mut spool = BufWriter::new(tempfile::tempfile().map_err(spooling())?);
    let (mut events, mut unwarned) = (Events::open(file)?, NEAR_MISSES.to_vec());
    while let Some(json) = events.next_json()? {
        let refuse = |reason: &str| Failure::Input(format!("{}: {reason}", events.place()));
        let message =
            event(&json).map_err(|error| refuse(what_it_is(&json).unwrap_or(error.reason())))?;
        if fields.mark(message.clone()).is_masked() && !allow_masked {
            return Err(refuse(
                "its sensitive fields are masked, so a handler would get \"***\"; use `dead edit`, \
                 or `export --unmasked`, or add --allow-masked",
            ));
        }
        for (name, meant) in unwarned.extract_if(.., |(name, _)| message.header(name).is_some()) {
            let place = events.place();
            output::note(&format!(
                "warning: {place}: {name:?} is taken as a plain header; did you mean {meant:?}?"
            ));
        }
        spool
            .write_all(json.as_bytes())
            .and_then(|()| spool.write_all(&[END]))
            .map_err(spooling())?;
    }
    spool.into_inner().map_err(|error| spooling()(error.into_error()))
}

/// Knows the output of other commands.
fn what_it_is(json: &str) -> Option<&'static str> {
    let members: std::collections::HashMap<String, serde::de::IgnoredAny> =
        serde_json::from_str(json).ok()?;
    let is_shown =
        ["event", "entries", "hits", "steps"].iter().any(|name| members.contains_key(*name));
    (is_shown && !members.contains_key("specversion")).then_some(
        "it is what a command prints for reading, with sensitive fields masked; use `dead edit` to \
         mend a dead letter, or `export` for a file to publish",
    )
}

/// Counts the events, and words what their publishing will not do.
async fn survey(database: &Database, spool: &mut File) -> Result<(u64, Vec<String>), Failure> {
    let (admin, mut batches, mut count) = (Admin::new(database), Batches::of(spool)?, 0);
    let mut known: [(u64, Option<EventId>); 2] = Default::default();
    while let Some(batch) = batches.next()? {
        count += batch.len() as u64;
        let found = admin.already_known(batch.iter().map(Message::id).collect()).await;
        for (id, is_dead) in found.unwrap_or_default() {
            let (count, first) = &mut known[usize::from(is_dead)];
            (*count, *first) = (*count + 1, first.or(Some(id)));
        }
    }
    let [(processed, first_processed), (dead, first_dead)] = known;
    let notes = [
        first_dead.map(|id| format!(
            "warning: {} had the id of a dead letter, which stays dead: its subscription skips a copy. \
             To mend and replay one: ferrybox dead edit {id}",
            counted(dead, "event")
        )),
        first_processed.map(|id| format!(
            "warning: {} had an id that is processed already, such as {id}. Its subscription skips a \
             copy; a new event needs a new id",
            counted(processed, "event")
        )),
    ];
    Ok((count, notes.into_iter().flatten().collect()))
}

fn print_ids(count: u64, spool: &mut File) -> Result<(), Failure> {
    let (mut batches, mut separator) = (Batches::of(spool)?, "");
    let mut out = BufWriter::new(std::io::stdout().lock());
    let written = |result: std::io::Result<()>| result.map_err(Failure::io("write the output"));
    written(write!(out, "{{\"count\":{count},\"ids\":["))?;
    while let Some(batch) = batches.next()? {
        for message in batch {
            written(write!(out, "{}\"{}\"", std::mem::replace(&mut separator, ","), message.id()))?;
        }
    }
    written(writeln!(out, "]}}").and_then(|()| out.flush()))
}

/// Reads the temporary file from its start.
struct Batches<'f>(BufReader<&'f mut File>);

impl<'f> Batches<'f> {
    fn of(spool: &'f mut File) -> Result<Self, Failure> {
        spool.rewind().map_err(spooling())?;
        Ok(Self(BufReader::new(spool)))
    }

    fn next(&mut self) -> Result<Option<Vec<Message>>, Failure> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH && bytes < BATCH_BYTES {
            let mut json = Vec::new();
            bytes += self.0.read_until(END, &mut json).map_err(spooling())?;
            let Some(json) = json.strip_suffix(&[END]) else { break };
            batch.push(event(&String::from_utf8_lossy(json))?);
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }
}
