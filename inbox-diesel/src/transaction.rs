//! The transaction that holds a handler's writes and its inbox rows.
//!
//! The queue's lock is taken outside a savepoint, and everything else happens inside it. So a
//! failure can be undone and recorded before any copy of the message gets its turn.

use std::any::Any;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ferrybox_core::internal::{
    Admission, Blame, InboxTransaction, Item, Record, Recorded, Remaining, Terms, Undone,
};
use ferrybox_core::{BoxError, Error, ErrorKind, EventId, Isolation, Message, Origin};
use ferrybox_diesel::internal::{Session, Watch, origin, outbox, sqlstate};

use crate::admission::{admit, explain};
use crate::locks::lock_queues_sql;
use crate::record::Recorder;
use crate::reset::Resets;

const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(5);
/// The server's limits come this much after the handler's own time-out, which normally acts first.
const MARGIN: Duration = Duration::from_secs(2);
/// Once the handler is done, the transaction is ours, and gets our role and settings.
const RESUME_ON_POSTGRES: &str = "select set_config('role', current_setting('ferrybox.role'), true); \
    set local enable_seqscan = off; set local jit = off; \
    set local lock_timeout = '5s'; set local statement_timeout = 0; \
    set local idle_in_transaction_session_timeout = '10s'";
/// A handler's own COMMIT would record other messages as processed. A commit runs this cursor, and so
/// fails, unless the cursor has been closed.
const GUARD_ON_POSTGRES: &str = "declare ferrybox_guard cursor with hold for \
    select ('a handler may not commit for other messages ' || random())::int; ";
const ENDED: &str = "the handler ended the transaction";

pub(crate) struct HandlerTransaction {
    /// `None` once the transaction is over.
    session: Option<Session>,
    recorder: Recorder,
    terms: Terms,
    is_group: bool,
    watch: Option<Watch>,
    /// The waiting rows that a commit finishes.
    stored: Vec<Item>,
    /// Its one inbox row, by which to tell whether the handler has committed.
    witness: Option<(EventId, i64)>,
    /// What gives each call the settings that the first had.
    reset: Option<String>,
    has_been_called: bool,
    /// Whether the handler returned `Ok` with no transaction open.
    was_left_closed: bool,
}

/// The limits of one call, on PostgreSQL.
fn limits_sql(timeout: Duration) -> String {
    let (limit, wait) = ((timeout + MARGIN).as_millis(), (timeout / 2).min(LONGEST_LOCK_WAIT));
    format!(
        "set local lock_timeout = {}; set local idle_in_transaction_session_timeout = {limit}; \
         set local statement_timeout = {limit};",
        wait.as_millis().max(1)
    )
}

fn begin_sql(lock: Option<String>, terms: Terms, is_group: bool) -> String {
    let Some(lock) = lock else { return "begin immediate; savepoint ferrybox".to_owned() };
    let level = match terms.isolation {
        Isolation::Serializable => "serializable",
        Isolation::RepeatableRead => "repeatable read",
        _ => "read committed",
    };
    format!(
        "begin isolation level {level}; {} set local enable_seqscan = off; \
         select {lock}, set_config('ferrybox.role', current_setting('role'), true); {}savepoint ferrybox",
        limits_sql(terms.timeout),
        if is_group { GUARD_ON_POSTGRES } else { "" },
    )
}

fn handlers_fault(reason: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Handler, "commit", reason)
}

impl HandlerTransaction {
    pub(crate) async fn begin(
        recorder: Recorder,
        resets: &Resets,
        items: &[Item],
        terms: Terms,
    ) -> Result<(Self, Vec<Admission>), Error> {
        let (database, is_group) = (&recorder.database, items.len() > 1);
        let mut session = database.handler_session(&recorder.subscription).await?;
        let reset = match terms.shares_commit && !database.has_one_writer() {
            true => {
                Some(resets.sql_for(database, &mut session).await? + &limits_sql(terms.timeout))
            }
            false => None,
        };
        let mut begin = begin_sql(lock_queues_sql(database, items), terms, is_group);
        // A shared commit sets it for each call.
        if !terms.shares_commit && !database.has_one_writer() {
            let messages: Vec<_> = items.iter().map(|item| item.message.clone()).collect();
            begin += &format!("; {}", origin::sql(&Origin::caused_by_all(&messages)));
        }
        let inserted: Vec<(EventId, i64)> =
            session.begin_with(begin, admit(&recorder, items, terms.stored)).await?;
        let ids = inserted.iter().map(|(id, _)| *id).collect();
        let admissions = explain(&recorder, &mut session, items, ids).await?;
        let finished = items
            .iter()
            .zip(&admissions)
            .filter(|(_, one)| terms.stored && **one != Admission::MustWait);
        let mut transaction = Self {
            watch: session.connection().and_then(|connection| connection.watch()),
            session: Some(session),
            stored: finished.map(|(item, _)| item.clone()).collect(),
            witness: inserted.first().copied().filter(|_| !is_group),
            recorder,
            terms,
            is_group,
            reset,
            has_been_called: false,
            was_left_closed: false,
        };
        transaction.mark(true)?;
        Ok((transaction, admissions))
    }

    fn session(&mut self) -> Result<&mut Session, Error> {
        self.session.as_mut().ok_or_else(|| handlers_fault(ENDED))
    }

    /// Whether it may not see the waiting rows as they are now.
    fn has_one_snapshot(&self) -> bool {
        self.terms.isolation != Isolation::ReadCommitted && !self.recorder.database.has_one_writer()
    }

    fn mark(&mut self, open: bool) -> Result<(), Error> {
        let Some(connection) = self.session()?.connection() else { return Ok(()) };
        connection.take_swallowed_error();
        connection
            .mark_transaction(open)
            .map_err(|cause| Error::new(ErrorKind::Unavailable, "track the transaction", cause))
    }

    /// Fails if the handler left something behind that must keep its work from committing.
    fn check_handler(&mut self) -> Result<(), Error> {
        let Some(connection) = self.session()?.connection() else { return Ok(()) };
        if let Some(error) = connection.take_swallowed_error() {
            return Err(handlers_fault(format!(
                "the handler returned Ok after an SQL error: {error}"
            )));
        }
        match connection.status().transaction_depth().ok().flatten().map(u32::from) {
            Some(1) => Ok(()),
            _ => Err(handlers_fault(
                "the handler left a transaction of its own unfinished, or ended the inbox's",
            )),
        }
    }

    /// On SQLite a BEGIN fails inside a transaction, and nothing else tells whether one is open.
    async fn is_closed_on_sqlite(&mut self) -> Result<bool, Error> {
        Ok(self.session()?.batch("look for the transaction", "begin").await.is_ok())
    }

    /// Keeps one event's settings from the next, and the next from running outside the transaction.
    async fn reset(&mut self, origin: &Origin) -> Result<(), Error> {
        const ATTEMPTED: &str = "go on with a shared commit";
        let is_surely_open = self.watch.as_ref().is_some_and(|watch| !watch.may_have_ended());
        match (self.reset.clone().map(|reset| reset + &origin::sql(origin)), is_surely_open) {
            (None, true) => Ok(()),
            (None, false) => match self.is_closed_on_sqlite().await? {
                true => Err(handlers_fault(ENDED)),
                false => self.mark(true),
            },
            (Some(reset), true) => self.session()?.batch_unanswered(ATTEMPTED, reset).await,
            (Some(reset), false) => {
                self.session()?.batch(ATTEMPTED, format!("move 0 in ferrybox_guard; {reset}")).await
            }
        }
    }

    async fn finish(&mut self, replies: &[Message]) -> Result<Remaining, Error> {
        let database = self.recorder.database.clone();
        let has_one_snapshot = self.has_one_snapshot();
        let Self { session: Some(session), recorder, stored, .. } = self else {
            return Err(handlers_fault(ENDED));
        };
        let close = if self.is_group { database.choose("close ferrybox_guard; ", "") } else { "" };
        // On PostgreSQL, COMMIT alone reports success for a transaction that an error has aborted.
        let mut end = format!("{close}release ferrybox; commit");
        let finishes_rows = !stored.is_empty() && !has_one_snapshot;
        let mut remaining = Remaining::None;
        if finishes_rows || !replies.is_empty() {
            // This comes first, since after a handler's own ROLLBACK each write would commit alone.
            // From here on a failure has no savepoint to go back to, and ends the whole transaction.
            // Deferred triggers run before that, with the handler's role and settings.
            let triggers = database.choose("set constraints all immediate; ", "");
            let resume = database.choose(RESUME_ON_POSTGRES, "");
            session.batch("commit", format!("{close}{triggers}release ferrybox; {resume}")).await?;
            session.execute_all(outbox::append(&database, replies)).await?;
            if finishes_rows {
                remaining = recorder.write(session, stored, &Record::done()).await?.remaining;
            }
            "commit".clone_into(&mut end);
        }
        let ended = session.end(&end).await;
        // With no answer it may well have committed, and that would not be the handler's doing.
        self.witness.take_if(|_| ended.as_ref().is_err_and(Error::is_transient));
        ended?;
        self.session = None;
        if has_one_snapshot && !self.stored.is_empty() {
            // If this is lost, the rows are found to be processed when they are next claimed.
            let removed = self.recorder.commit(&self.stored, &Record::done()).await;
            remaining = removed.map_or(Remaining::Some, |removed| removed.remaining);
        }
        Ok(remaining)
    }

    async fn was_committed(&mut self) -> Result<bool, Error> {
        let (Recorder { database, subscription, .. }, Some((id, at))) =
            (&self.recorder, self.witness)
        else {
            return Ok(false);
        };
        let select = "select 1 from @processed where id = $1 and subscription = $2 and at = $3";
        let select = database.sql("look for the inbox row", select).bind(id).bind(&**subscription);
        Ok(!database.query::<()>(select.bind(at)).await?.is_empty())
    }
}

#[async_trait]
impl InboxTransaction for HandlerTransaction {
    fn connection(&mut self) -> Option<&mut dyn Any> {
        Some(self.session.as_mut()?.connection()?.as_any())
    }

    async fn start_call(&mut self, origin: &Origin) -> Result<(), Error> {
        if std::mem::replace(&mut self.has_been_called, true) {
            self.check_handler()?;
            self.reset(origin).await?;
        } else if self.reset.is_some() {
            self.session()?.batch_unanswered("pass the origin on", origin::sql(origin)).await?;
        }
        if let Some(watch) = &self.watch {
            watch.lend(Instant::now() + self.terms.timeout, self.is_group);
        }
        Ok(())
    }

    fn blame_seen(&mut self) -> Option<Blame> {
        self.watch.as_ref()?.blame()
    }

    async fn commit(&mut self, replies: &[Message]) -> Result<Remaining, Error> {
        self.check_handler()?;
        self.mark(false)?;
        let error = match self.finish(replies).await {
            Ok(remaining) => return Ok(remaining),
            Err(error) => error,
        };
        self.was_left_closed = match sqlstate(&error).as_deref() {
            Some("25P02") => {
                return Err(handlers_fault("the handler returned Ok after an SQL error"));
            }
            Some("25P01") => true,
            Some("3B001") => false,
            None if error.reason().starts_with("no such savepoint") => {
                self.is_closed_on_sqlite().await?
            }
            _ => return Err(error),
        };
        Err(handlers_fault(ENDED))
    }

    async fn undo(&mut self, interrupted: bool) -> Result<Undone, Error> {
        let resume = self.recorder.database.choose(RESUME_ON_POSTGRES, "");
        let sql = format!("rollback to ferrybox; {resume}");
        let answer = self.session()?.batch_after_handler("roll back", sql).await;
        if let Some(Ok(())) = answer {
            // Diesel's record of an interrupted connection cannot be trusted, or even read.
            match interrupted {
                true => self.session()?.taint(),
                false => self.mark(false)?,
            }
            return Ok(Undone::Cleanly);
        }
        self.session = None;
        Ok(match (self.was_committed().await?, answer) {
            (true, _) => Undone::TooLate { is_whole: self.was_left_closed },
            (false, None) => Undone::InSilence,
            (false, Some(_)) => Undone::Cleanly,
        })
    }

    async fn end(mut self: Box<Self>, record: Option<(&Item, &Record)>) -> Option<Recorded> {
        let record = record.filter(|_| !self.has_one_snapshot());
        let mut session = self.session.take()?;
        let Some((item, record)) = record else {
            let _ = session.end("rollback").await;
            return None;
        };
        let recorded =
            self.recorder.write(&mut session, std::slice::from_ref(item), record).await.ok()?;
        session.commit().await.ok().map(|()| recorded)
    }
}
