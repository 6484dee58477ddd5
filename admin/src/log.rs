//! The log of operators' actions.

use ferrybox_core::internal::printable;
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{FromRow, Row, Session};
use jiff::Timestamp;
use serde::Serialize;
use uuid::Uuid;

use crate::entry::Found;
use crate::sql::log;
use crate::{Admin, Filter};

const LONGEST_TEXT: usize = 2000;
const LARGEST_PAGE: usize = 1000;

/// Something that an operator did. It is kept for 90 days.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LoggedAction {
    /// When.
    pub at: Timestamp,
    /// Who.
    pub actor: String,
    /// What.
    pub action: String,
    /// Its id. One that version 1 logged has none.
    pub id: Option<Uuid>,
    /// How many messages [`Admin::acted_on`] lists for it.
    pub messages: u64,
}

impl FromRow for LoggedAction {
    fn read(row: &mut Row) -> Option<Self> {
        let (at, actor, action, id, messages) = row.take()?;
        Some(Self { at, actor, action, id, messages })
    }
}

/// An action on messages. Each of its transactions also brings its line in the log up to date.
pub(crate) struct Logging<'a> {
    admin: &'a Admin,
    pub(crate) id: Uuid,
    /// When its line was written, and how many messages that has.
    line: Option<(i64, i64)>,
    /// What it has done in all.
    total: (i64, String),
}

impl<'a> Logging<'a> {
    pub(crate) fn new(admin: &'a Admin) -> Self {
        Self { admin, id: Uuid::now_v7(), line: None, total: Default::default() }
    }

    /// Adds `ids` to it, and commits. `describe` words it for a number of messages.
    pub(crate) async fn commit(
        &mut self,
        mut transaction: Session,
        ids: &[EventId],
        describe: impl Fn(i64) -> String,
    ) -> Result<(), Error> {
        if ids.is_empty() {
            return transaction.commit().await;
        }
        let database = &self.admin.database;
        // A role that may only add to the log gets a line for each transaction.
        if self.line.is_some() && !log::may_update(database, &mut transaction).await? {
            (self.id, self.line) = (Uuid::now_v7(), None);
        }
        let earlier = self.line.map_or(0, |(_, count)| count);
        let count = earlier + ids.len() as i64;
        let text = printable(&describe(count), LONGEST_TEXT);
        let at = match self.line {
            Some((at, _)) => {
                log::reword(database, &mut transaction, self.id, at, &text).await.map(|()| at)?
            }
            None => {
                log::begin(database, &mut transaction, self.id, &self.admin.actor, &text).await?
            }
        };
        log::add_messages(database, &mut transaction, (self.id, at), earlier, ids).await?;
        transaction.commit().await?;
        database.nudge();
        let total = self.total.0 + ids.len() as i64;
        (self.line, self.total) = (Some((at, count)), (total, describe(total)));
        Ok(())
    }
}

impl Drop for Logging<'_> {
    fn drop(&mut self) {
        if self.line.is_some() {
            self.admin.trace(&self.total.1);
        }
    }
}

impl Admin {
    fn trace(&self, action: &str) {
        let action = printable(action, LONGEST_TEXT);
        tracing::info!(target: "ferrybox::admin", actor = self.actor, action, "operator action");
    }

    /// The filter, without a sensitive value that an operator gave as its key or in its error.
    pub(crate) async fn fit_for_the_log(&self, filter: &Filter) -> Result<Filter, Error> {
        let mut shown = filter.clone();
        if filter.key.is_none() && filter.error.is_none() && filter.cause.is_none() {
            return Ok(shown);
        }
        if let Some(Found { entry, message, .. }) = self.find(filter, None, 1).await?.found.pop() {
            shown.key = shown.key.and(entry.key);
            for text in [&mut shown.error, &mut shown.cause].into_iter().flatten() {
                *text = message.secrets().hide(text);
            }
        }
        Ok(shown)
    }

    pub(crate) async fn log(&self, action: String) -> Result<(), Error> {
        self.trace(&action);
        self.database.nudge();
        log::add(&self.database, &self.actor, &printable(&action, LONGEST_TEXT)).await
    }

    pub(crate) async fn commit_with_log(
        &self,
        mut transaction: Session,
        action: &str,
    ) -> Result<(), Error> {
        let text = printable(action, LONGEST_TEXT);
        log::begin(&self.database, &mut transaction, Uuid::now_v7(), &self.actor, &text).await?;
        transaction.commit().await?;
        self.trace(action);
        self.database.nudge();
        Ok(())
    }

    /// The latest actions, newest first; at most 1,000.
    pub async fn actions(&self, limit: usize) -> Result<Vec<LoggedAction>, Error> {
        let mut actions = self.actions_before(None, limit).await?;
        actions.truncate(limit.min(LARGEST_PAGE));
        Ok(actions)
    }

    /// The latest `limit` (at most 1,000) actions before a time, and any others of the same instant
    /// as the oldest. So the time of one page's last leads to the next page.
    pub async fn actions_before(
        &self,
        before: Option<Timestamp>,
        limit: usize,
    ) -> Result<Vec<LoggedAction>, Error> {
        let before = before.map_or(i64::MAX, Timestamp::as_microsecond);
        log::before(&self.database, before, limit.clamp(1, LARGEST_PAGE)).await
    }

    /// Up to 1,000 ids of the messages that an action changed, after the first `skip`.
    pub async fn acted_on(&self, action: Uuid, skip: usize) -> Result<Vec<EventId>, Error> {
        log::messages_of(&self.database, action, skip, LARGEST_PAGE).await
    }

    /// The latest 20 actions that changed a message, newest first, even if the message is gone.
    pub async fn actions_on(&self, id: EventId) -> Result<Vec<LoggedAction>, Error> {
        log::of_message(&self.database, id).await
    }
}
