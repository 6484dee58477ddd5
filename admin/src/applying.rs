//! Acts on the messages that a filter matches.

use ferrybox_core::Error;
use tokio::time::Instant;

use crate::log::Logging;
use crate::sql::actions::Batch;
use crate::sql::targets::Targets;
use crate::{Action, Admin, Filter, Steps, batch};

impl Admin {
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
        let matching = Targets::new(database, action, filter)?;
        // A replay that fails again makes a new row, which must not be taken a second time.
        let newest = matching.newest_place().await?;
        let (mut logging, logged) = (Logging::new(self), self.fit_for_the_log(filter).await?);
        let (mut after, mut done, mut next_step) = ((i64::MIN, 0), 0, Instant::now());
        while done < most {
            let limit = at_once.min((most - done).try_into().unwrap_or(at_once));
            let found = matching.next(after, newest, limit).await?;
            let Some((place, last)) = found.last() else { break };
            after = (*place, last.row);
            let targets: Vec<_> = found.into_iter().map(|(_, target)| target).collect();
            tokio::time::sleep_until(next_step).await;
            next_step = Instant::now() + time_for_each * targets.len() as u32;

            let transaction = database.transaction().await?;
            let mut batch = Batch { database, transaction, targets };
            let ids = batch::apply(&mut batch, action, filter.state).await?;
            done += ids.len() as u64;
            let describe = |count| format!("{} {count} {logged}", action.verb());
            logging.commit(batch.transaction, &ids, describe).await?;
            progress(done);
        }
        Ok(done)
    }
}
