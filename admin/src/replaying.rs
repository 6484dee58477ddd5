//! Which dead letters a replay may take.

use ferrybox_core::{Error, ErrorKind};
use ferrybox_diesel::internal::{Session, handled_types};

use crate::sources::Source;
use crate::{Action, Admin, Filter, State};

/// A dead letter of a command's receiver, whose caller waited for the answer.
const IS_REQUEST: &str = r#"coalesce(m.attributes like '%"ferryreplyto":%'
    and m.subscription in (select name from @subscriptions where queue_group like 'command.%'), false)"#;

/// A dead letter that no running or returning subscription would take from where a replay puts it.
const IS_ORPHAN: &str = "case when m.queue is not null
        then m.subscription not in (select name from @subscriptions where has_inbox)
    else 'retired/' || m.subscription in (select name from @flags)
        and m.subscription not in (select name from @subscriptions) end";

impl Filter {
    fn leaves_out_requests(&self) -> bool {
        self.state == State::Dead && self.id.is_none() && !self.with_requests
    }

    /// The further condition of a replay, starting with ` and`.
    pub(crate) fn replay_condition(&self) -> String {
        if self.leaves_out_requests() { format!(" and not {IS_REQUEST}") } else { String::new() }
    }
}

fn refusal(subscription: &str) -> Error {
    let reason = "it is retired, or no longer has an inbox here, so they would wait for ever; start \
        it again, discard them, or leave them out with a filter";
    Error::new(ErrorKind::Invalid, format!("replay the dead letters of {subscription:?}"), reason)
}

impl Admin {
    /// How many matching dead letters a replay leaves out, because they are requests whose callers
    /// were told that they failed. See [`Filter::with_requests`](Filter::with_requests()).
    pub async fn left_out_of_replay(&self, filter: &Filter) -> Result<u64, Error> {
        if !filter.leaves_out_requests() {
            return Ok(0);
        }
        let conditions = filter.conditions(&Source::of(State::Dead, &self.database))?;
        let count = format!("select count(*) from @dead m where {IS_REQUEST}{conditions}");
        let count = filter.bind(self.database.sql("count the requests", count));
        Ok(self.database.query(count).await?.pop().unwrap_or(0))
    }

    /// Fails if it is a replay of dead letters that nothing would handle.
    pub(crate) async fn check_replay(&self, action: Action, filter: &Filter) -> Result<(), Error> {
        if (action, filter.state) != (Action::Replay, State::Dead) {
            return Ok(());
        }
        self.refuse_orphans(filter).await?;
        self.refuse_dropped_types(filter).await
    }

    /// Fails if any matching dead letter has no subscription to go back to.
    async fn refuse_orphans(&self, filter: &Filter) -> Result<(), Error> {
        let conditions = filter.conditions(&Source::of(State::Dead, &self.database))?;
        let select =
            format!("select m.subscription from @dead m where {IS_ORPHAN}{conditions} limit 1");
        let select = filter.bind(self.database.sql("look for retired subscriptions", select));
        self.database
            .query::<String>(select)
            .await?
            .pop()
            .map_or(Ok(()), |name| Err(refusal(&name)))
    }

    /// Fails if any matching dead letter is of a type that its subscription has given up, and would skip.
    async fn refuse_dropped_types(&self, filter: &Filter) -> Result<(), Error> {
        let conditions = filter.conditions(&Source::of(State::Dead, &self.database))?;
        let select = format!(
            "select distinct m.subscription, m.type from @dead m where m.subscription in
                (select subscription from @handled_types where dropped){conditions} limit 10000"
        );
        let select = filter.bind(self.database.sql("look for dropped types", select));
        let found: Vec<(String, String)> = self.database.query(select).await?;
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

    /// Keeps a subscription from being retired until the transaction ends, and fails if it is.
    pub(crate) async fn hold_subscription(
        &self,
        transaction: &mut Session,
        name: &str,
    ) -> Result<(), Error> {
        let lock = "select 1 from @subscriptions where name = $1 and has_inbox {for_share}";
        match transaction
            .execute(self.database.sql("read the subscription", lock).bind(name))
            .await?
        {
            0 => Err(refusal(name)),
            _ => Ok(()),
        }
    }
}
