//! Acts on the messages that a filter matches.

use std::time::Duration;

use ferrybox_core::{Error, ErrorKind};
use serde::Deserialize;
use tokio::time::Instant;

use crate::batch::{Batch, Target};
use crate::log::Logging;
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

    pub(crate) fn check_state(self, state: State) -> Result<(), Error> {
        if self.applies_to().contains(&state) {
            return Ok(());
        }
        let states: Vec<_> = self.applies_to().iter().map(State::to_string).collect();
        let reason = format!("that is for {} ones", states.join(", "));
        Err(Error::new(ErrorKind::Invalid, format!("{} {state} messages", self.verb()), reason))
    }

    /// Those of the filter, and its own.
    pub(crate) fn conditions(self, filter: &Filter, source: &Source) -> Result<String, Error> {
        let own = match (self, filter.state) {
            (Self::Replay, _) => filter.replay_condition(),
            (Self::RetryNow, State::Pending) => {
                " and m.seq in (select seq from @holds where active)".to_owned()
            }
            _ => String::new(),
        };
        Ok(filter.conditions(source)? + &own)
    }

    pub(crate) fn verb(self) -> &'static str {
        match self {
            Self::Replay => "replay",
            Self::RetryNow => "retry",
            Self::Discard => "discard",
            Self::MarkHandled => "mark as handled",
        }
    }
}

/// How far and how fast an action goes. By default it takes all, as fast as it can.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Steps {
    limit: Option<u64>,
    rate: Option<f64>,
}

impl Steps {
    /// Takes only the oldest `count`.
    pub fn limit(mut self, count: u64) -> Self {
        self.limit = Some(count);
        self
    }

    /// Takes at most this many a second. It may be a fraction, down to 0.001.
    pub fn rate(mut self, per_second: f64) -> Self {
        self.rate = Some(per_second);
        self
    }

    pub(crate) fn most(&self) -> u64 {
        self.limit.unwrap_or(u64::MAX)
    }

    /// How many to take at once, and the time that each must be given.
    #[doc(hidden)]
    pub fn pace(&self) -> Result<(usize, Duration), Error> {
        match self.rate {
            None => Ok((BATCH, Duration::ZERO)),
            Some(rate) if rate >= 0.001 => {
                Ok((((rate / 4.0) as usize).clamp(1, BATCH), Duration::from_secs_f64(1.0 / rate)))
            }
            Some(rate) => Err(Error::new(
                ErrorKind::Invalid,
                format!("use the rate {rate}"),
                "it is messages a second, and at least 0.001",
            )),
        }
    }
}

impl Admin {
    /// How many messages match. Unlike a listing, it reads as far as it must.
    pub async fn count(&self, filter: &Filter) -> Result<u64, Error> {
        let source = Source::of(filter.state, &self.database);
        let count = format!(
            "select count(*) from @{} m where ({}){}",
            source.table,
            source.parts.join(" or "),
            filter.conditions(&source)?
        );
        let count = filter.bind(self.database.sql("count the messages", count));
        Ok(self.database.query(count).await?.pop().unwrap_or(0))
    }

    /// Does `action` to every message that matches now, oldest first, and says how many there were.
    /// To act on just what someone has agreed to, give it the filter of a [`preview`](Self::preview).
    pub async fn apply(&self, action: Action, filter: &Filter) -> Result<u64, Error> {
        self.apply_with_progress(action, filter, |_| {}).await
    }

    /// Like [`apply`](Self::apply), and reports the count so far after each transaction.
    pub async fn apply_with_progress(
        &self,
        action: Action,
        filter: &Filter,
        progress: impl FnMut(u64) + Send,
    ) -> Result<u64, Error> {
        self.apply_in_steps(action, filter, Steps::default(), progress).await
    }

    /// Like [`apply_with_progress`](Self::apply_with_progress), within a limit and a rate. If it is
    /// cancelled, what it has done stays done, and is in the log.
    pub async fn apply_in_steps(
        &self,
        action: Action,
        filter: &Filter,
        steps: Steps,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<u64, Error> {
        let (database, (at_once, time_for_each)) = (&self.database, steps.pace()?);
        action.check_state(filter.state)?;
        self.check_replay(action, filter).await?;
        self.check_count(action, filter).await?;
        let most = filter.counted.iter().map(|counted| counted.taken).fold(steps.most(), u64::min);
        let (select, last_row) = self.targets_query(action, filter).await?;
        let (mut logging, logged) = (Logging::new(self), self.fit_for_the_log(filter).await?);
        let (mut after, mut done, mut next_step) = ((i64::MIN, 0), 0, Instant::now());
        while done < most {
            let select = filter.bind(database.sql("find the messages", select.clone()));
            let select = select.with("after", after.0).with("after_row", after.1);
            let limit = at_once.min((most - done).try_into().unwrap_or(at_once));
            let select = select.with("newest_row", last_row).with("limit", limit);
            let found: Vec<(i64, Target)> = database.read(select).await?;
            let Some((order, (seq, ..))) = found.last() else { break };
            after = (*order, *seq);
            let targets: Vec<_> = found.into_iter().map(|(_, target)| target).collect();
            tokio::time::sleep_until(next_step).await;
            next_step = Instant::now() + time_for_each * targets.len() as u32;

            let transaction = database.transaction().await?;
            let mut batch = Batch { admin: self, transaction, targets: &targets };
            let ids = batch.apply(action, filter.state).await?;
            done += ids.len() as u64;
            let describe = |count| format!("{} {count} {logged}", action.verb());
            logging.commit(batch.transaction, &ids, describe).await?;
            progress(done);
        }
        Ok(done)
    }

    /// The query for the next targets, and the last row that it may take.
    async fn targets_query(&self, action: Action, filter: &Filter) -> Result<(String, i64), Error> {
        let source = Source::of(filter.state, &self.database);
        let Source { table, order, subscription, .. } = source;
        let queue =
            if matches!(filter.state, State::Dead | State::Waiting) { "m.queue" } else { "null" };
        // A replay that fails again makes a new row, which must not be taken a second time.
        let last = format!("select coalesce(max({order}), 0) from @{table} m");
        let last = self.database.query(self.database.sql("find the newest message", last)).await?;
        let select = format!(
            "select {order}, m.seq, m.id, {subscription}, {queue} from @{table} m
             where {order} >= $after and ({order} > $after or m.seq > $after_row)
                 and {order} <= $newest_row{}
             order by {order}, m.seq limit $limit",
            action.conditions(filter, &source)?
        );
        Ok((select, last.into_iter().next().unwrap_or(0)))
    }
}
