//! `ferrybox subscriptions`.

use ferrybox::admin::{SubscriptionAction, SubscriptionInfo};

use super::no_such;
use crate::Failure;
use crate::args::{Shared, Subscriptions};
use crate::output::{self, or_blank, relative};

pub(super) async fn run(shared: &Shared, command: Option<Subscriptions>) -> Result<(), Failure> {
    let admin = shared.admin_with_broker().await?;
    let (name, action, done) = match command.unwrap_or(Subscriptions::List) {
        Subscriptions::List => return list_subscriptions(shared, admin.subscriptions().await?),
        Subscriptions::Pause { name } => (name, SubscriptionAction::Pause, "Paused"),
        Subscriptions::Resume { name } => (name, SubscriptionAction::Resume, "Resumed"),
        Subscriptions::DropTypes { name } => {
            (name, SubscriptionAction::DropTypes, "Dropped the missing types of")
        }
        Subscriptions::Retire { name } => (name, SubscriptionAction::Retire, "Retired"),
    };
    if !admin.change_subscription(&name, action).await? {
        let all = admin.subscriptions().await?;
        return Err(no_such("subscription", &name, all.iter().map(|one| one.name.as_str())));
    }
    if action == SubscriptionAction::Pause {
        output::note(
            "Its nodes stop at their next poll, within a second by default, and finish what has begun.",
        );
    }
    output::either(shared.json, &serde_json::json!({}), &format!("{done} {name}."))
}

fn list_subscriptions(shared: &Shared, all: Vec<SubscriptionInfo>) -> Result<(), Failure> {
    if shared.json || all.is_empty() {
        return output::either(
            shared.json,
            &all,
            "No subscription has registered in this database.",
        );
    }
    let row = |one: SubscriptionInfo| {
        let mut instances =
            one.instances.len().to_string() + if one.paused { ", paused" } else { "" };
        let cut_off = one.instances.iter().filter(|instance| instance.cut_off_by.is_some()).count();
        instances.extend((cut_off > 0).then(|| format!(", {cut_off} without a broker")));
        let missing = one.missing_handlers.iter().map(|pattern| format!("(no handler: {pattern})"));
        [
            one.name,
            one.service,
            instances,
            or_blank(&one.lag.map(|lag| lag.to_string())),
            one.waiting_keys.to_string(),
            format!("{}{}", one.dead, if one.dead_is_cut { "+" } else { "" }),
            output::percent(one.outcomes.failure_rate),
            or_blank(&one.outcomes.last_succeeded_at.map(relative)),
            or_blank(&one.outcomes.last_failed_at.map(relative)),
            one.patterns.into_iter().chain(missing).collect::<Vec<_>>().join(" "),
        ]
    };
    output::table(
        [
            "name",
            "service",
            "instances",
            "lag",
            "waiting keys",
            "dead",
            "failing",
            "succeeded",
            "failed",
            "takes",
        ],
        all.into_iter().map(row),
    )
}
