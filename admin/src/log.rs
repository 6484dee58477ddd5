//! The log of operators' actions.

use ferrybox_core::internal::printable;
use ferrybox_core::{Error, EventId};
use ferrybox_diesel::internal::{FromRow, Row, Rows, Session, Statement};
use jiff::Timestamp;
use serde::Serialize;
use uuid::Uuid;

use crate::entry::Found;
use crate::{Admin, Filter};

const LONGEST_TEXT: usize = 2000;
const LARGEST_PAGE: usize = 1000;
const COLUMNS: &str = "a.at, a.actor, a.action, a.id,
    coalesce((select max(number) from @acted_on where action = a.id), 0)";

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
        let sql = |template| database.sql("log the action", template);
        // A role that may only add to the log gets a line for each transaction.
        let may_update =
            database.choose("select has_table_privilege('@actions', 'update')", "select true");
        if self.line.is_some() && transaction.query::<bool>(sql(may_update)).await? != [true] {
            (self.id, self.line) = (Uuid::now_v7(), None);
        }
        let earlier = self.line.map_or(0, |(_, count)| count);
        let count = earlier + ids.len() as i64;
        let text = printable(&describe(count), LONGEST_TEXT);
        let at = match self.line {
            Some((at, _)) => {
                let update = sql("update @actions set action = $3 where at = $1 and id = $2");
                transaction.execute(update.bind(at).bind(self.id).bind(text)).await?;
                at
            }
            None => {
                let at = transaction.query(sql("select {now}")).await?.pop().unwrap_or(0);
                transaction.execute(self.admin.line(self.id, Some(at), &text)).await?;
                at
            }
        };
        let mut rows = Rows::new("number, id");
        (earlier + 1..).zip(ids).for_each(|(number, id)| rows.push([number.into(), (*id).into()]));
        let insert = sql(
            "insert into @acted_on (action, number, at, id) select $1, number, $2, id from {rows}",
        );
        transaction.execute(insert.bind(self.id).bind(at).rows(rows)).await?;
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

    fn line(&self, id: Uuid, at: Option<i64>, text: &str) -> Statement {
        let insert =
            "insert into @actions (id, at, actor, action) values ($1, coalesce($2, {now}), $3, $4)";
        let insert = self.database.sql("log the action", insert).bind(id).bind(at);
        insert.bind(&*self.actor).bind(printable(text, LONGEST_TEXT))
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
        self.database.query::<()>(self.line(Uuid::now_v7(), None, &action)).await.map(drop)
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
        let select = format!(
            "select {COLUMNS} from @actions a where at < $1 and at >= coalesce(
                 (select at from @actions where at < $1 order by at desc limit 1 offset $2), 0)
             order by at desc, id desc"
        );
        let select = self.database.sql("read the actions", select);
        let before = before.map_or(i64::MAX, Timestamp::as_microsecond);
        self.database.read(select.bind(before).bind(limit.clamp(1, LARGEST_PAGE) - 1)).await
    }

    /// Up to 1,000 ids of the messages that an action changed, after the first `skip`.
    pub async fn acted_on(&self, action: Uuid, skip: usize) -> Result<Vec<EventId>, Error> {
        let select =
            "select id from @acted_on where action = $1 and number > $2 order by number limit $3";
        let select = self.database.sql("read an action's messages", select);
        self.database.read(select.bind(action).bind(skip).bind(LARGEST_PAGE)).await
    }

    /// The latest 20 actions that changed a message, newest first, even if the message is gone.
    pub async fn actions_on(&self, id: EventId) -> Result<Vec<LoggedAction>, Error> {
        let select = format!(
            "select {COLUMNS} from (
                 select distinct at, action from @acted_on where id = $1 order by at desc limit 20
             ) done join @actions a on a.at = done.at and a.id = done.action order by a.at desc, a.id desc"
        );
        self.database.read(self.database.sql("read the actions", select).bind(id)).await
    }
}
