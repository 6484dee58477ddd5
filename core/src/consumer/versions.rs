//! Messages whose handler is in another version of the subscription, as during a deploy.

use std::time::Duration;

use super::attempt::Attempt;
use super::fate::{Outcome, Skip};
use super::plan::{Plan, Wired};
use crate::register::{HandledType, Register};
use crate::store::Record;
use crate::{Error, Message};

/// After down time, the other nodes get this long to start before their messages are dead.
const STARTING_TIME: Duration = Duration::from_secs(60);
const SOONEST_LOOK: Duration = Duration::from_millis(500);
const LATEST_LOOK: Duration = Duration::from_secs(30);

impl Wired {
    /// Decides a plan that [lacks](Plan::Lacking) a handler. `register` must have been read after
    /// the message came.
    pub(super) fn resolve(&self, message: &Message, plan: Plan, register: &Register) -> Plan {
        let Plan::Lacking(otherwise) = plan else { return plan };
        // A raw handler of this node's may seem to cover it, but a typed one comes first.
        let of_message = |one: &&HandledType| {
            one.subscription == self.spec.name
                && one.handles.covers(message)
                && !self.handles.contains(&one.handles)
        };
        let known = || register.types.iter().filter(of_message);
        let unseen = known().filter(|one| !one.dropped).map(|one| one.unseen_for).min();
        let wait = self.settings.missing_handler_wait;
        match unseen {
            Some(unseen) if unseen < HandledType::FORGOTTEN_AFTER => {
                let is_overdue = unseen > wait && register.up_for > wait.min(STARTING_TIME);
                Plan::Elsewhere(
                    (!is_overdue).then(|| (unseen / 4).clamp(SOONEST_LOOK, LATEST_LOOK)),
                )
            }
            _ if known().next().is_none() || self.spec.matches(message.event_type()) => *otherwise,
            Some(_) => Plan::Skip(Skip::NotTaken),
            None => Plan::Skip(Skip::Dropped),
        }
    }
}

impl Attempt<'_> {
    /// Leaves the one item to a node that has its handler.
    pub(super) async fn leave_to_another_version(
        &self,
        wait: Option<Duration>,
    ) -> Result<Outcome, Error> {
        let (consumer, message) = (self.consumer, &self.messages[0]);
        let Some(inbox) = consumer.node.inbox.as_ref().filter(|_| self.stored) else {
            return Ok(Outcome::MustWait);
        };
        if inbox.hand_over(consumer.name(), &self.items[0]).await? {
            return Ok(Outcome::Waiting(LATEST_LOOK));
        }
        let (attempts, event_type) = (self.number - 1, message.event_type());
        let what = match message.version() {
            1 => format!("{event_type:?}"),
            version => format!("version {version} of {event_type:?}"),
        };
        let in_code = match consumer.wired.spec.matches(event_type) {
            true => String::new(),
            false => format!("add `.no_longer_takes({event_type:?})` to the subscription, or "),
        };
        let remedy = format!(
            "if it was removed on purpose, {in_code}run `ferrybox subscriptions drop-types {}`",
            consumer.name()
        );
        let record = match wait {
            Some(wait) => {
                let reason = format!("it waits for a node that has a handler for {what}; {remedy}");
                Record::Retry { attempts, wait, reason }
            }
            None => {
                let waited =
                    humantime::format_duration(consumer.wired.settings.missing_handler_wait);
                let reason = format!("no node has had a handler for {what} for {waited}; {remedy}");
                Record::dead(attempts, reason)
            }
        };
        self.conclude(record).await
    }
}
