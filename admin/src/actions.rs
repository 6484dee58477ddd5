//! Acts on the messages that a filter matches.

use std::collections::BTreeMap;

use ferrybox_core::internal::{Item, QueueId};
use ferrybox_core::{DeadLetter, Error, ErrorKind, EventId, Message};
use ferrybox_diesel::internal::{Session, Statement, outbox, waiting};
use serde::Deserialize;

use crate::sources::Source;
use crate::{Admin, Filter, State};

/// Messages in one transaction. Each may be a megabyte.
const BATCH: usize = 100;

/// What an operator can do to a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Action {
    /// Gives a dead letter fresh attempts, with just the subscription that failed, or sends an
    /// unrouted message again. It comes after whatever its key has had since.
    ///
    /// It is refused for a retired subscription, or a type that it has dropped. A request whose
    /// caller was told that it failed is replayed only by its id, or [with requests](Filter::with_requests()).
    Replay,
    /// Ends the wait of a waiting, scheduled or held pending message.
    RetryNow,
    /// Deletes a dead, unrouted, waiting or pending message, or cancels a scheduled one. Its
    /// subscription still skips any copy.
    Discard,
    /// Records a dead or waiting message as processed, without running its handler.
    MarkHandled,
}

impl Action {
    fn applies_to(self) -> &'static [State] {
        use State::{Dead, Pending, Scheduled, Unrouted, Waiting};
        match self {
            Self::Replay => &[Dead, Unrouted],
            Self::RetryNow => &[Waiting, Pending, Scheduled],
            Self::Discard => &[Dead, Unrouted, Waiting, Pending, Scheduled],
            Self::MarkHandled => &[Dead, Waiting],
        }
    }

    fn verb(self) -> &'static str {
        match self {
            Self::Replay => "replay",
            Self::RetryNow => "retry",
            Self::Discard => "discard",
            Self::MarkHandled => "mark as handled",
        }
    }
}

/// A matching row. Its queue is known if it belongs to the inbox.
type Target = (i64, EventId, Option<String>, Option<QueueId>);

impl Admin {
    /// How many messages match, for a confirmation or a progress bar. Unlike a listing, it reads
    /// as far as it must.
    pub async fn count(&self, filter: &Filter) -> Result<u64, Error> {
        let source = Source::of(filter.state, &self.database);
        let count = format!(
            "select count(*) from @{} m where ({}){}",
            source.table,
            source.parts.join(" or "),
            filter.conditions(&source)?
        );
        Ok(self
            .database
            .query(filter.bind(self.database.sql("count the messages", count)))
            .await?
            .pop()
            .unwrap_or(0))
    }

    /// Does `action` to every message that matches now, oldest first, and says how many there were.
    pub async fn apply(&self, action: Action, filter: &Filter) -> Result<u64, Error> {
        self.apply_with_progress(action, filter, |_| {}).await
    }

    /// Like [`apply`](Self::apply), and reports the count so far after each transaction.
    pub async fn apply_with_progress(
        &self,
        action: Action,
        filter: &Filter,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<u64, Error> {
        if !action.applies_to().contains(&filter.state) {
            let states: Vec<_> = action.applies_to().iter().map(State::to_string).collect();
            let attempted = format!("{} {} messages", action.verb(), filter.state);
            return Err(Error::new(
                ErrorKind::Invalid,
                attempted,
                format!("that is for {} ones", states.join(", ")),
            ));
        }
        if (action, filter.state) == (Action::Replay, State::Dead) {
            self.refuse_orphans(filter).await?;
            self.refuse_dropped_types(filter).await?;
        }
        let mut done = 0;
        let result = self.work_through(action, filter, |count| {
            done += count;
            progress(done);
        });
        let result = result.await;
        if done > 0 {
            self.log(format!("{} {done} {filter}", action.verb())).await?;
        }
        result.map(|()| done)
    }

    async fn work_through(
        &self,
        action: Action,
        filter: &Filter,
        mut counted: impl FnMut(u64) + Send,
    ) -> Result<(), Error> {
        let (database, source) = (&self.database, Source::of(filter.state, &self.database));
        let Source { table, order, subscription, .. } = source;
        let queue =
            if matches!(filter.state, State::Dead | State::Waiting) { "m.queue" } else { "null" };
        // A replay that fails again makes a new row, which must not be taken a second time.
        let last =
            database.sql("find the newest message", format!("select max({order}) from @{table} m"));
        let Some(Some(last)) = database.query::<Option<i64>>(last).await?.pop() else {
            return Ok(());
        };
        let select = format!(
            "select {order}, m.seq, m.id, {subscription}, {queue} from @{table} m
             where {order} >= $12 and ({order} > $12 or m.seq > $13) and {order} <= $14{}{}
             order by {order}, m.seq limit {BATCH}",
            filter.conditions(&source)?,
            if action == Action::Replay { filter.replay_condition() } else { String::new() }
        );
        let mut after = (i64::MIN, 0);
        loop {
            let select = filter
                .bind(database.sql("find the messages", select.clone()))
                .bind(after.0)
                .bind(after.1);
            let found: Vec<(i64, Target)> = database.read(select.bind(last)).await?;
            let Some((order, (seq, ..))) = found.last() else { return Ok(()) };
            after = (*order, *seq);
            let targets: Vec<_> = found.into_iter().map(|(_, target)| target).collect();
            let mut batch = Batch {
                admin: self,
                transaction: database.transaction().await?,
                targets: &targets,
            };
            let count = batch.apply(action, filter.state).await?;
            batch.transaction.commit().await?;
            database.nudge();
            counted(count as u64);
        }
    }
}

struct Batch<'a> {
    admin: &'a Admin,
    transaction: Session,
    targets: &'a [Target],
}

impl Batch<'_> {
    /// A statement with the targets' sequence numbers as `$1`, and their ids as `$2`.
    fn sql(&self, template: &'static str) -> Statement {
        let (seqs, ids): (Vec<_>, Vec<_>) =
            self.targets.iter().map(|(seq, id, ..)| (*seq, *id)).unzip();
        self.admin.database.sql("act on the messages", template).bind(seqs).bind(ids)
    }

    async fn run(&mut self, template: &'static str) -> Result<usize, Error> {
        let statement = self.sql(template);
        self.transaction.execute(statement).await
    }

    async fn apply(&mut self, action: Action, state: State) -> Result<usize, Error> {
        // The relay that owns a hold must be the one to end it, so it is only ever made due.
        const END_HOLDS: &str =
            "update @holds set due_at = {now} where seq {in $1} and active returning 1";
        let note = if action == Action::Discard { "discarded" } else { "marked as handled" };
        match (state, action) {
            (State::Dead, Action::Replay) => self.replay_dead().await,
            (State::Dead, Action::Discard | Action::MarkHandled) => {
                let finish = "update @processed set dead = false, at = {now}, note = $3 where id {in $2} and dead
                    and (id, subscription) in (select id, subscription from @dead where seq {in $1})";
                let finish = self.sql(finish).bind(note);
                self.transaction.execute(finish).await?;
                self.run("delete from @dead where seq {in $1} returning 1").await
            }
            (State::Unrouted, Action::Replay) => {
                let take = self.sql("delete from @unrouted where seq {in $1} returning seq, {message}");
                let mut taken: Vec<(i64, Message)> = self.transaction.query(take).await?;
                taken.sort_by_key(|(seq, _)| *seq);
                let again: Vec<_> = taken.into_iter().map(|(_, message)| replay(message, None)).collect();
                self.transaction.execute_all(outbox::append(&self.admin.database, &again)).await?;
                Ok(again.len())
            }
            (State::Unrouted, Action::Discard) => self.run("delete from @unrouted where seq {in $1} returning 1").await,
            (State::Waiting, Action::RetryNow) => {
                self.change_waiting("update @waiting set due_at = {now} where seq {in $1} returning 1").await
            }
            (State::Waiting, Action::Discard | Action::MarkHandled) => {
                let finish = "insert into @processed (id, subscription, at, note)
                    select id, subscription, {now}, $3 from @waiting where seq {in $1} on conflict do nothing";
                let finish = self.sql(finish).bind(note);
                self.transaction.execute(finish).await?;
                self.change_waiting("delete from @waiting where seq {in $1} returning 1").await
            }
            (State::Pending, Action::RetryNow) => self.run(END_HOLDS).await,
            (State::Pending, Action::Discard) => {
                self.run(END_HOLDS).await?;
                self.run("delete from @outbox where seq {in $1} and id {in $2} returning 1").await
            }
            (State::Scheduled, Action::RetryNow) => {
                self.run("update @delayed set due_at = {now} where id {in $2} and due_at > {now} returning 1").await
            }
            (State::Scheduled, Action::Discard) => {
                self.run("delete from @delayed where id {in $2} returning 1").await
            }
            // `Action::applies_to` has refused the rest.
            _ => Ok(0),
        }
    }

    async fn change_waiting(&mut self, change: &'static str) -> Result<usize, Error> {
        let database = &self.admin.database;
        let mut by_subscription: BTreeMap<&str, Vec<QueueId>> = BTreeMap::new();
        for (_, _, subscription, queue) in self.targets {
            by_subscription
                .entry(subscription.as_deref().unwrap_or_default())
                .or_default()
                .extend(queue);
        }
        for (subscription, queues) in &by_subscription {
            waiting::lock(database, &mut self.transaction, subscription, queues).await?;
        }
        let changed = self.run(change).await?;
        let queues: Vec<_> = by_subscription.into_values().flatten().collect();
        waiting::settle(database, &mut self.transaction, &queues).await?;
        Ok(changed)
    }

    async fn replay_dead(&mut self) -> Result<usize, Error> {
        let database = &self.admin.database;
        let forget = "delete from @processed where id {in $2} and dead
            and (id, subscription) in (select id, subscription from @dead where seq {in $1})";
        self.run(forget).await?;
        let take = self.sql(
            "delete from @dead where seq {in $1} returning seq, subscription, queue, {message}",
        );
        let mut taken: Vec<(i64, Option<String>, Option<QueueId>, Message)> =
            self.transaction.query(take).await?;
        taken.sort_by_key(|(seq, ..)| *seq);
        let count = taken.len();
        let (mut to_outbox, mut to_inbox) = (Vec::new(), BTreeMap::<String, Vec<Item>>::new());
        for (_, subscription, queue, message) in taken {
            match (subscription, queue) {
                (Some(subscription), Some(queue)) => {
                    to_inbox.entry(subscription).or_default().push(Item { queue, message })
                }
                (subscription, _) => to_outbox.push(replay(message, subscription.as_deref())),
            }
        }
        for (subscription, items) in to_inbox {
            self.admin.hold_subscription(&mut self.transaction, &subscription).await?;
            waiting::append(database, &mut self.transaction, &subscription, &items).await?;
        }
        self.transaction.execute_all(outbox::append(database, &to_outbox)).await?;
        Ok(count)
    }
}

fn replay(message: Message, subscription: Option<&str>) -> Message {
    DeadLetter::new(message, subscription, 0, "").to_replay()
}
