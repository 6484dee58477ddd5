//! Everything that keeps a status from being all clear.

use ferrybox_core::Error;
use serde::Serialize;

use crate::sql::schedules;
use crate::{Admin, Backlogs, SubscriptionInfo};

/// How long a due message may stay where it is.
const OVERDUE_SECONDS: u32 = 300;

/// Something that needs attention.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// Its kind: `broker`, `no-relay`, `overdue`, `no-instance`, `paused`, `breaker`, `schedule`,
    /// `stuck`, `dead` or `unrouted`.
    pub code: &'static str,
    /// A sentence for a person.
    pub text: String,
}

/// What a status has found already.
pub(crate) struct Seen {
    pub(crate) backlogs: Backlogs,
    pub(crate) relays: usize,
    pub(crate) stuck: usize,
    pub(crate) frozen: bool,
}

fn problem(code: &'static str, text: impl Into<String>) -> Problem {
    Problem { code, text: text.into() }
}

impl Admin {
    pub(crate) async fn problems(&self, seen: Seen) -> Result<Vec<Problem>, Error> {
        let (backlogs, mut found) = (seen.backlogs, Vec::new());
        if seen.relays == 0 && backlogs.pending.count > 0 {
            found.push(problem("no-relay", "No relay is running, or none can reach its broker."));
        } else if backlogs.pending.oldest_seconds > OVERDUE_SECONDS.into() {
            found.push(problem(
                "overdue",
                "A message has been in the outbox for over five minutes.",
            ));
        }
        found.extend(
            self.broker_fault()
                .await
                .map(|fault| problem("broker", format!("The broker does not answer: {fault}"))),
        );
        let subscriptions = self.registered().await?;
        found.extend(
            subscriptions.iter().filter_map(|(one, on_broker)| of_subscription(one, *on_broker)),
        );
        found.extend(subscriptions.iter().filter_map(|(one, _)| of_breakers(one)));
        found.extend(self.of_scheduling(seen.frozen).await?);
        let counted = [
            ("stuck", seen.stuck as u64, "Some keys are stuck behind a message that fails."),
            ("dead", backlogs.dead.count, "There are dead letters."),
            ("unrouted", backlogs.unrouted.count, "Some messages matched no subscription."),
        ];
        let present = counted.into_iter().filter(|(_, count, _)| *count > 0);
        found.extend(present.map(|(code, _, text)| problem(code, text)));
        Ok(found)
    }

    async fn of_scheduling(&self, is_frozen: bool) -> Result<Vec<Problem>, Error> {
        let stopped = schedules::stopped(&self.database).await?;
        let has_stopped = |(name, error)| {
            problem("schedule", format!("The schedule {name} has stopped: {error}"))
        };
        let mut found: Vec<_> = stopped.into_iter().map(has_stopped).collect();

        let slack = i64::from(OVERDUE_SECONDS) * 1_000_000;
        let (has_late_message, has_late_schedule) = schedules::late(&self.database, slack).await?;
        if has_late_message || (has_late_schedule && !is_frozen) {
            let what = if has_late_message { "delayed message" } else { "schedule" };
            let text =
                format!("A {what} is over five minutes late. A relay publishes it, if one runs.");
            found.push(problem("overdue", text));
        }
        Ok(found)
    }
}

fn of_subscription(one: &SubscriptionInfo, is_on_broker: bool) -> Option<Problem> {
    let SubscriptionInfo { name, lag, waiting_keys, .. } = one;
    let backlog = match (lag, waiting_keys) {
        (Some(lag @ 1..), _) => Some(format!("The broker holds {lag} for it.")),
        (_, 1..) => Some("It has waiting messages.".to_owned()),
        _ => None,
    };
    if one.paused {
        return backlog.map(|backlog| problem("paused", format!("{name} is paused. {backlog}")));
    }
    if !one.instances.is_empty() {
        let faults: Option<Vec<_>> =
            one.instances.iter().map(|one| one.cut_off_by.as_ref()).collect();
        let text = format!("No instance of {name} can read its broker: {}", faults?.first()?);
        return Some(problem("broker", text));
    }
    let unknown = "Messages may be waiting on its broker. If it is gone for good, retire it.";
    let backlog = backlog.or((is_on_broker && lag.is_none()).then(|| unknown.to_owned()))?;
    Some(problem("no-instance", format!("No instance of {name} is running. {backlog}")))
}

fn of_breakers(SubscriptionInfo { name, instances, .. }: &SubscriptionInfo) -> Option<Problem> {
    let text = match instances.iter().map(|one| one.open_tenant_breakers).max()? {
        _ if instances.iter().any(|one| one.breaker_is_open) => {
            format!("The breaker of {name} is open, as most of its messages fail.")
        }
        0 => return None,
        1 => format!("A tenant's breaker is open in {name}, as most of its messages fail."),
        count => format!(
            "The breakers of {count} tenants are open in {name}, as most of their messages fail."
        ),
    };
    Some(problem("breaker", text))
}
