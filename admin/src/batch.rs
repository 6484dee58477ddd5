//! What each action does to the tables, in one transaction.

use std::collections::BTreeMap;

use ferrybox_core::internal::{Item, QueueId};
use ferrybox_core::{DeadLetter, Error, EventId, Message};
use ferrybox_diesel::internal::{Session, Statement, outbox, waiting};

use crate::{Action, Admin, State};

/// A matching row. Its queue is known if it belongs to the inbox.
pub(crate) type Target = (i64, EventId, Option<String>, Option<QueueId>);

pub(crate) struct Batch<'a> {
    pub(crate) admin: &'a Admin,
    pub(crate) transaction: Session,
    pub(crate) targets: &'a [Target],
}

impl Batch<'_> {
    /// A statement with the targets' sequence numbers as `$1`, and their ids as `$2`.
    fn sql(&self, template: &'static str) -> Statement {
        let (seqs, ids): (Vec<_>, Vec<_>) =
            self.targets.iter().map(|(seq, id, ..)| (*seq, *id)).unzip();
        self.admin.database.sql("act on the messages", template).bind(seqs).bind(ids)
    }

    async fn run(&mut self, template: &'static str) -> Result<Vec<i64>, Error> {
        let statement = self.sql(template);
        self.transaction.query(statement).await
    }

    /// Returns the ids of the messages that it changed.
    pub(crate) async fn apply(
        &mut self,
        action: Action,
        state: State,
    ) -> Result<Vec<EventId>, Error> {
        let rows = self.change(action, state).await?;
        let changed = self.targets.iter().filter(|(seq, ..)| rows.contains(seq));
        Ok(changed.map(|(_, id, ..)| *id).collect())
    }

    async fn change(&mut self, action: Action, state: State) -> Result<Vec<i64>, Error> {
        // The relay that owns a hold must be the one to end it, so it is only ever made due.
        const END_HOLDS: &str =
            "update @holds set due_at = {now} where seq {in $1} and active returning seq";
        let note = if action == Action::Discard { "discarded" } else { "marked as handled" };
        match (state, action) {
            (State::Dead, Action::Replay) => self.replay_dead().await,
            (State::Dead, Action::Discard | Action::MarkHandled) => {
                let finish = "update @processed set dead = false, at = {now}, note = $3 where id {in $2} and dead
                    and (id, subscription) in (select id, subscription from @dead where seq {in $1})";
                let finish = self.sql(finish).bind(note);
                self.transaction.execute(finish).await?;
                self.run("delete from @dead where seq {in $1} returning seq").await
            }
            (State::Unrouted, Action::Replay) => {
                let take = self.sql("delete from @unrouted where seq {in $1} returning seq, {message}");
                let mut taken: Vec<(i64, Message)> = self.transaction.query(take).await?;
                taken.sort_by_key(|(seq, _)| *seq);
                let rows = taken.iter().map(|(seq, _)| *seq).collect();
                let again: Vec<_> = taken.into_iter().map(|(_, message)| replay(message, None)).collect();
                self.transaction.execute_all(outbox::append(&self.admin.database, &again)).await?;
                Ok(rows)
            }
            (State::Unrouted, Action::Discard) => self.run("delete from @unrouted where seq {in $1} returning seq").await,
            (State::Waiting, Action::RetryNow) => {
                self.change_waiting("update @waiting set due_at = {now} where seq {in $1} returning seq").await
            }
            (State::Waiting, Action::Discard | Action::MarkHandled) => {
                let finish = "insert into @processed (id, subscription, at, note)
                    select id, subscription, {now}, $3 from @waiting where seq {in $1} on conflict do nothing";
                let finish = self.sql(finish).bind(note);
                self.transaction.execute(finish).await?;
                self.change_waiting("delete from @waiting where seq {in $1} returning seq").await
            }
            (State::Pending, Action::RetryNow) => self.run(END_HOLDS).await,
            (State::Pending, Action::Discard) => {
                self.run(END_HOLDS).await?;
                self.run("delete from @outbox where seq {in $1} and id {in $2} returning seq").await
            }
            (State::Scheduled, Action::RetryNow) => {
                self.run("update @delayed set due_at = {now} where id {in $2} and seq {in $1} and due_at > {now} returning seq").await
            }
            (State::Scheduled, Action::Discard) => {
                self.run("delete from @delayed where id {in $2} and seq {in $1} returning seq").await
            }
            // `Action::applies_to` has refused the rest.
            _ => Ok(Vec::new()),
        }
    }

    async fn change_waiting(&mut self, change: &'static str) -> Result<Vec<i64>, Error> {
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

    async fn replay_dead(&mut self) -> Result<Vec<i64>, Error> {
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
        let rows = taken.iter().map(|(seq, ..)| *seq).collect();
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
        Ok(rows)
    }
}

fn replay(message: Message, subscription: Option<&str>) -> Message {
    DeadLetter::new(message, subscription, 0, "").to_replay()
}
