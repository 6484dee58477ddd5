//! The transaction that holds a handler's writes and its inbox rows.
//!
//! The queue's lock is taken outside a savepoint, and everything else happens inside it. So a
//! failure can be undone and recorded before any copy of the message gets its turn.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use ferrybox_core::internal::{
    Admission, Blame, Changes, InboxTransaction, Instance, Item, Kept, Record, Recorded, Remaining,
    SagaId, SagaTransaction, ScopePart, Terms, Undone,
};
use ferrybox_core::jiff::SignedDuration;
use ferrybox_core::{BoxError, Error, ErrorKind, EventId, Isolation, Message, Origin};
use ferrybox_diesel::internal::{Session, Watch, outbox, sagas};

use crate::admission::explain;
use crate::sql::Recorder;
use crate::sql::handler::{self, CallBefore, Misdeed, Resets, Scope, Script, Sharing};

const ENDED: &str = "the handler ended the transaction";
/// A later timer is found by the scheduler's poll.
const SOON: SignedDuration = SignedDuration::from_secs(2);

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
    script: Script,
    sharing: Option<Sharing>,
    scope: Scope,
    has_been_called: bool,
    had_scope: bool,
    /// Whether the handler returned `Ok` with no transaction open.
    was_left_closed: bool,
    /// Whether a saga has stored something that is due before the next poll.
    has_urgent_work: bool,
}

fn handlers_fault(reason: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Handler, "commit", reason)
}

impl HandlerTransaction {
    pub(crate) async fn begin(
        recorder: Recorder,
        resets: &Arc<Resets>,
        items: &[Item],
        terms: Terms,
    ) -> Result<(Self, Vec<Admission>), Error> {
        let (database, is_group) = (&recorder.database, items.len() > 1);
        let mut session = database.handler_session(&recorder.subscription).await?;
        let sharing = match terms.shares_commit {
            true => Some(Sharing::new(database, &mut session, resets, items.len(), terms).await?),
            false => None,
        };
        let mut script = handler::script(database, items, terms);
        let begin = std::mem::take(&mut script.begin);
        let inserted = recorder.admit(&mut session, begin, items, terms).await?;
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
            script,
            sharing,
            scope: Scope::default(),
            has_been_called: false,
            had_scope: false,
            was_left_closed: false,
            has_urgent_work: false,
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
        match connection.depth() {
            Some(1) => Ok(()),
            _ => Err(handlers_fault(
                "the handler left a transaction of its own unfinished, or ended the inbox's",
            )),
        }
    }

    fn call_before(&self) -> CallBefore {
        match self.watch.as_ref().filter(|watch| !watch.may_have_ended()) {
            None => CallBefore::MayHaveEnded,
            Some(watch) if watch.may_have_set() || self.had_scope => CallBefore::MayHaveSet,
            Some(_) => CallBefore::Ordinary,
        }
    }

    async fn finish(&mut self, replies: &[Message]) -> Result<Remaining, Error> {
        let database = self.recorder.database.clone();
        let has_one_snapshot = self.has_one_snapshot();
        let Self { session: Some(session), recorder, stored, script, sharing, scope, .. } = self
        else {
            return Err(handlers_fault(ENDED));
        };
        if let Some(sharing) = sharing {
            sharing.end(&database, session).await?;
        }
        let mut end = &script.commit_at_once;
        let finishes_rows = !stored.is_empty() && !has_one_snapshot;
        let mut remaining = Remaining::None;
        if finishes_rows || !replies.is_empty() {
            // This comes first, since after a handler's own ROLLBACK each write would commit alone.
            // From here on a failure has no savepoint to go back to, and ends the whole transaction.
            session.batch("commit", &*script.resume).await?;
            session.execute_all(outbox::append(&database, replies)).await?;
            if finishes_rows {
                remaining = recorder.write(session, stored, &Record::done()).await?.remaining;
            }
            end = &script.commit;
        }
        let ended = session.end(&[&**end, &scope.leave].concat()).await;
        // With no answer it may well have committed, and that would not be the handler's doing.
        self.witness.take_if(|_| ended.as_ref().is_err_and(Error::is_transient));
        ended?;
        self.session = None;
        if self.has_urgent_work {
            database.nudge();
        }
        if has_one_snapshot && !self.stored.is_empty() {
            // If this is lost, the rows are found to be processed when they are next claimed.
            let removed = self.recorder.commit(&self.stored, &Record::done()).await;
            remaining = removed.map_or(Remaining::Some, |removed| removed.remaining);
        }
        Ok(remaining)
    }

    async fn was_committed(&mut self) -> Result<bool, Error> {
        match self.witness {
            Some((id, at)) => self.recorder.has_row(id, at).await,
            None => Ok(false),
        }
    }
}

#[async_trait]
impl SagaTransaction for HandlerTransaction {
    async fn lock(
        &mut self,
        instance: SagaId,
        otherwise: Option<&Instance>,
    ) -> Result<Option<Changes>, Error> {
        sagas::lock(&self.recorder.database.clone(), self.session()?, instance, otherwise).await
    }

    async fn kept(&mut self, instance: SagaId) -> Result<Vec<Kept>, Error> {
        sagas::kept(&self.recorder.database.clone(), self.session()?, instance).await
    }

    async fn save(&mut self, changes: Changes) -> Result<(), Error> {
        let is_soon =
            changes.timers.iter().any(|(due_at, _)| due_at.duration_since(changes.now) < SOON);
        self.has_urgent_work = is_soon || !changes.released.is_empty();
        sagas::save(&self.recorder.database.clone(), self.session()?, changes).await
    }
}

#[async_trait]
impl InboxTransaction for HandlerTransaction {
    fn connection(&mut self) -> Option<&mut dyn Any> {
        Some(self.session.as_mut()?.connection()?.as_any())
    }

    async fn start_call(&mut self, origin: &Origin, parts: &[ScopePart]) -> Result<(), Error> {
        let is_first = !std::mem::replace(&mut self.has_been_called, true);
        if !is_first {
            self.check_handler()?;
        }
        let before = self.call_before();
        self.had_scope = !parts.is_empty();
        if let Self { sharing: Some(sharing), session: Some(session), recorder, .. } = self {
            if is_first {
                sharing.start_first(&recorder.database, session, origin).await?;
            } else if !sharing.start_next(&recorder.database, session, origin, before).await? {
                return Err(handlers_fault(ENDED));
            } else if before == CallBefore::MayHaveEnded {
                // The look for the transaction may have been seen as an error.
                self.mark(true)?;
            }
        }
        if let Self { scope, session: Some(session), recorder, .. } = self {
            scope.enter(&recorder.database, session, parts).await?;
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
        let Some(session) = &mut self.session else { return Err(error) };
        Err(match handler::misdeed(&self.recorder.database, session, &error).await {
            None => error,
            Some(Misdeed::SwallowedAnError) => {
                handlers_fault("the handler returned Ok after an SQL error")
            }
            Some(Misdeed::EndedTheTransaction { is_closed }) => {
                self.was_left_closed = is_closed;
                handlers_fault(ENDED)
            }
        })
    }

    async fn undo(&mut self, interrupted: bool) -> Result<Undone, Error> {
        let sql = self.script.undo.clone();
        let answer = self.session()?.batch_after_handler("roll back", sql).await;
        if let Some(Ok(())) = answer {
            // The client's record of an interrupted connection cannot be trusted, or even read.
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
            let _ = session.end(&[&*self.script.roll_back, &self.scope.leave].concat()).await;
            return None;
        };
        let recorded =
            self.recorder.write(&mut session, std::slice::from_ref(item), record).await.ok()?;
        session
            .end(&[&*self.script.commit, &self.scope.leave].concat())
            .await
            .ok()
            .map(|()| recorded)
    }
}
