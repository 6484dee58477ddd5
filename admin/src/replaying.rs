//! Which dead letters a replay may take.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::handled_types;

use crate::sql::dead;
use crate::{Action, Admin, Filter, State};

pub(crate) fn refusal(subscription: &str) -> Error {
    let reason = "it is retired, or no longer has an inbox here, so they would wait for ever; start \
        it again, discard them, or leave them out with a filter";
    Error::new(ErrorKind::Invalid, format!("replay the dead letters of {subscription:?}"), reason)
}

impl Admin {
    /// How many matching dead letters a replay leaves out, because they are requests whose callers
    /// were told that they failed. See [`Filter::with_requests`](Filter::with_requests()).
    #[doc(hidden)]
    pub async fn left_out_of_replay(&self, filter: &Filter) -> Result<u64, Error> {
        if !filter.leaves_out_requests() {
            return Ok(0);
        }
        dead::count_requests(&self.database, filter).await
    }

    /// Fails if it is a replay of dead letters that nothing would handle.
    pub(crate) async fn check_replay(&self, action: Action, filter: &Filter) -> Result<(), Error> {
        if (action, filter.state) != (Action::Replay, State::Dead) {
            return Ok(());
        }
        if let Some(subscription) = dead::orphaned_subscription(&self.database, filter).await? {
            return Err(refusal(&subscription));
        }
        self.refuse_dropped_types(filter).await
    }

    /// Fails if any matching dead letter is of a type that its subscription has given up, and would skip.
    async fn refuse_dropped_types(&self, filter: &Filter) -> Result<(), Error> {
        let found = dead::types_where_any_is_dropped(&self.database, filter).await?;
        let names = found.iter().map(|(name, _)| name.as_str()).collect();
        let known = handled_types::of(&self.database, names).await?;
        for (name, event_type) in &found {
            let handlers = || {
                known
                    .iter()
                    .filter(|one| one.subscription == *name && one.handles.takes(event_type))
            };
            if handlers().next().is_some() && handlers().all(|one| one.dropped) {
                let reason = format!(
                    "it no longer takes {event_type:?}, and would skip them; deploy a handler, \
                     discard them, or leave them out with a filter"
                );
                let attempted = format!("replay the dead letters of {name:?}");
                return Err(Error::new(ErrorKind::Invalid, attempted, reason));
            }
        }
        Ok(())
    }
}
