//! Says what an action would do, and holds it to that.

use ferrybox_core::{Error, ErrorKind};
use serde::Serialize;

use crate::filter::{Counted, MOST_ROWS};
use crate::sql::targets::Targets;
use crate::{Action, Admin, Entry, Filter, Steps};

const SHOWN: usize = 20;

/// What an action would do.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Preview {
    /// How many messages it would take.
    pub count: u64,
    /// How many it could take with no limit.
    pub matching: u64,
    /// The requests that a replay leaves out.
    pub left_out: u64,
    /// The first 20 that it would take.
    pub first: Vec<Entry>,
    /// The filter, narrowed to those that were counted, whatever comes to match later.
    pub filter: Filter,
    /// If nothing matches, a name that is close to one in the filter.
    pub hint: Option<String>,
}

impl Admin {
    /// What `action` would do now. It changes nothing, and fails where the action would.
    pub async fn preview(
        &self,
        action: Action,
        filter: &Filter,
        steps: Steps,
    ) -> Result<Preview, Error> {
        steps.pace()?;
        action.check_state(filter.state)?;
        let targets = Targets::new(&self.database, action, filter)?;
        let mut oldest = targets.oldest_rows(MOST_ROWS + 1).await?;
        let (mut matching, mut last_row) =
            (oldest.len() as u64, oldest.iter().map(|(row, _)| *row).max().unwrap_or(0));
        if oldest.len() > MOST_ROWS {
            (matching, last_row) = targets.count().await?;
        }
        let count = matching.min(steps.most());
        oldest.truncate(count.try_into().unwrap_or(usize::MAX));
        let listed = (oldest.len() <= MOST_ROWS).then(|| oldest.into_iter().unzip());
        let counted = Some(Counted { matching, taken: count, last_row, listed });
        let narrowed = Filter { counted, ..filter.clone() };
        self.check_replay(action, &narrowed).await?;

        let first = targets.oldest(count.min(SHOWN as u64) as usize).await?;
        let is_replay = action == Action::Replay;
        Ok(Preview {
            count,
            matching,
            left_out: if is_replay { self.left_out_of_replay(filter).await? } else { 0 },
            first: first.into_iter().map(|found| found.entry).collect(),
            filter: narrowed,
            hint: if matching == 0 { self.hint(filter).await? } else { None },
        })
    }

    /// Too many to list are held to their last row. Earlier rows can still come to match, as when an
    /// open transaction commits.
    pub(crate) async fn check_count(&self, action: Action, filter: &Filter) -> Result<(), Error> {
        let Some(Counted { matching, listed: None, .. }) = filter.counted else { return Ok(()) };
        let (now, _) = Targets::new(&self.database, action, filter)?.count().await?;
        match Some(now).filter(|now| *now > matching) {
            None => Ok(()),
            Some(now) => Err(Error::new(
                ErrorKind::Invalid,
                format!("{} {filter}", action.verb()),
                format!("{now} match now, where {matching} were counted; nothing was changed"),
            )),
        }
    }
}
