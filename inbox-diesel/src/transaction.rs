//! The transaction that holds a handler's writes and its inbox rows.
//!
//! The queue's lock is taken outside a savepoint, and everything else happens inside it. So a
//! failure can be undone and recorded before any copy of the message gets its turn.

use std::any::Any;
use std::collections::HashSet;
use std::time::Duration;

use async_trait::async_trait;
use ferrybox_core::internal::{Admission, InboxTransaction, Item, Record, Remaining};
use ferrybox_core::{BoxError, Error, ErrorKind, EventId, Message};
use ferrybox_diesel::internal::{Rows, Session, Statement, outbox};

use crate::record::{Recorder, lock_queues_sql};

const LONGEST_LOCK_WAIT: Duration = Duration::from_secs(5);
/// The server's limits come this much after the handler's own time-out, which normally acts first.
const MARGIN: Duration = Duration::from_secs(2);
/// Once the handler is done, the transaction is ours, and gets our role and settings.
const RESUME_ON_POSTGRES: &str = "select set_config('role', current_setting('ferrybox.role'), true); \
    set local enable_seqscan = off; set local jit = off; \
    set local lock_timeout = '5s'; set local statement_timeout = 0; \
    set local idle_in_transaction_session_timeout = '10s'";

pub(crate) struct HandlerTransaction {
    session: Session,
    recorder: Recorder,
    /// The waiting row that a commit finishes.
    stored: Option<Item>,
}

impl HandlerTransaction {
    pub(crate) async fn begin(
        recorder: Recorder,
        items: &[Item],
        stored: bool,
        timeout: Duration,
    ) -> Result<(Self, Vec<Admission>), Error> {
        let database = &recorder.database;
        let begin = match lock_queues_sql(database, items) {
            None => "begin immediate; savepoint ferrybox".to_owned(),
            Some(lock) => {
                let (limit, wait) =
                    ((timeout + MARGIN).as_millis(), (timeout / 2).min(LONGEST_LOCK_WAIT));
                format!(
                    "begin isolation level read committed; set local lock_timeout = {}; \
                     set local idle_in_transaction_session_timeout = {limit}; \
                     set local statement_timeout = {limit}; set local enable_seqscan = off; \
                     select {lock}, set_config('ferrybox.role', current_setting('role'), true); savepoint ferrybox",
                    wait.as_millis().max(1)
                )
            }
        };
        let mut session = database.handler_session(&recorder.subscription).await?;
        let inserted: Vec<EventId> =
            session.begin_with(begin, admit(&recorder, items, stored)).await?;
        let stored = items.first().filter(|_| stored).cloned();
        let mut transaction = Self { session, recorder, stored };
        let admissions = match inserted.len() == items.len() {
            true => vec![Admission::Run; items.len()],
            false => transaction.explain(items, inserted.into_iter().collect()).await?,
        };
        transaction.mark(true)?;
        Ok((transaction, admissions))
    }

    /// Tells duplicates from items that are behind waiting ones. Only an item that is known to be
    /// processed may be dropped; a queue can come and go between two statements.
    async fn explain(
        &mut self,
        items: &[Item],
        mut inserted: HashSet<EventId>,
    ) -> Result<Vec<Admission>, Error> {
        let Recorder { database, subscription, .. } = &self.recorder;
        let ids: Vec<_> = items.iter().map(|item| item.message.id()).collect();
        let select = "select id from @processed where id {in $1} and subscription = $2";
        let select = database.sql("look for duplicates", select).bind(ids).bind(&**subscription);
        let known: HashSet<EventId> =
            self.session.query(select.replanned()).await?.into_iter().collect();
        let admit = |item: &Item| match item.message.id() {
            id if inserted.remove(&id) => Admission::Run,
            id if known.contains(&id) => Admission::Duplicate,
            _ => Admission::Held,
        };
        Ok(items.iter().map(admit).collect())
    }

    fn mark(&mut self, open: bool) -> Result<(), Error> {
        let Some(connection) = self.session.connection() else { return Ok(()) };
        connection.take_swallowed_error();
        connection
            .mark_transaction(open)
            .map_err(|cause| Error::new(ErrorKind::Unavailable, "track the transaction", cause))
    }

    /// What the handler left behind that must keep its work from committing.
    fn handler_fault(&mut self) -> Option<String> {
        let connection = self.session.connection()?;
        if let Some(error) = connection.take_swallowed_error() {
            return Some(format!("the handler returned Ok after an SQL error: {error}"));
        }
        let depth = connection.status().transaction_depth().ok().flatten();
        (depth.map(u32::from) != Some(1)).then(|| {
            "the handler left a transaction of its own unfinished, or ended the inbox's".to_owned()
        })
    }

    async fn finish(&mut self, replies: Vec<Message>) -> Result<Remaining, Error> {
        let database = self.recorder.database.clone();
        if self.stored.is_some() || !replies.is_empty() {
            self.session.batch("commit", database.choose(RESUME_ON_POSTGRES, "")).await?;
        }
        let remaining = match self.stored.clone() {
            Some(item) => {
                self.recorder
                    .write(&mut self.session, &item, &Record::Done { remember: false, replies })
                    .await?
            }
            None => {
                self.session.execute_all(outbox::append(&database, &replies)).await?;
                Remaining::None
            }
        };
        // On PostgreSQL, COMMIT alone reports success for a transaction that an error has aborted.
        self.session.end("release ferrybox; commit").await?;
        Ok(remaining)
    }
}

/// Inserts the inbox rows of the items that may run. The queues' lock was granted before it began,
/// so it sees all that the last holder did.
///
/// On PostgreSQL it does nothing unless the role was noted, which shows that the transaction has
/// begun. It is planned with table scans off, and turns them on again for the handler.
fn admit(
    Recorder { database, subscription, .. }: &Recorder,
    items: &[Item],
    stored: bool,
) -> Statement {
    let mut rows = Rows::new("id, queue");
    items.iter().for_each(|item| rows.push([item.message.id().into(), item.queue.into()]));
    let insert = database.choose(
        "insert into @processed (id, subscription, at) select id, $1, {now} from {rows}
         where current_setting('ferrybox.role', true) <> ''
             and ($2 or (select 1 from @queues known where known.queue = r.queue) is null)
         on conflict do nothing returning id, set_config('enable_seqscan', null, true)",
        "insert into @processed (id, subscription, at) select id, $1, {now} from {rows}
         where $2 or queue not in (select queue from @queues) on conflict do nothing returning id",
    );
    database.sql("insert the inbox row", insert).bind(&**subscription).bind(stored).rows(rows)
}

#[async_trait]
impl InboxTransaction for HandlerTransaction {
    fn connection(&mut self) -> Option<&mut dyn Any> {
        Some(self.session.connection()?.as_any())
    }

    async fn commit(
        &mut self,
        replies: Vec<Message>,
    ) -> Result<Result<Remaining, BoxError>, Error> {
        if let Some(fault) = self.handler_fault() {
            return Ok(Err(fault.into()));
        }
        self.mark(false)?;
        match self.finish(replies).await {
            Err(error) if error.is_transient() => Err(error),
            Err(error) if error.reason().contains("transaction is aborted") => {
                Ok(Err("the handler returned Ok after an SQL error".into()))
            }
            // A deferred constraint, for one. If the fault is ours, recording it will show that.
            finished => Ok(finished.map_err(Into::into)),
        }
    }

    async fn roll_back(
        &mut self,
        record: Option<(&Item, &Record)>,
    ) -> Result<Option<Remaining>, Error> {
        self.mark(false)?;
        let resume = self.recorder.database.choose(RESUME_ON_POSTGRES, "");
        match self.session.batch("roll back", format!("rollback to ferrybox; {resume}")).await {
            Ok(()) => {}
            Err(error) if error.is_transient() => return Err(error),
            // The transaction has ended already, and the lock with it.
            Err(_) => return Ok(None),
        }
        let remaining = match record {
            Some((item, record)) => {
                Some(self.recorder.write(&mut self.session, item, record).await?)
            }
            None => None,
        };
        self.session.end("commit").await?;
        Ok(remaining)
    }
}
