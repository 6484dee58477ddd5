//! `ferrybox subscriptions`.

use ferrybox::admin::{SubscriptionAction, SubscriptionInfo};

use super::changed;
use crate::Failure;
use crate::args::{Shared, Subscriptions};
use crate::output::{self, or_blank};

pub(super) async fn run(shared: &Shared, command: Option<Subscriptions>) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    let (name, action, done) = match command.unwrap_or(Subscriptions::List) {
        Subscriptions::List => return list_subscriptions(shared, admin.subscriptions().await?),
        Subscriptions::Pause { name } => (name, SubscriptionAction::Pause, "Paused"),
        Subscriptions::Resume { name } => (name, SubscriptionAction::Resume, "Resumed"),
        Subscriptions::DropTypes { name } => {
            (name, SubscriptionAction::DropTypes, "Dropped the missing types of")
        }
        Subscriptions::Retire { name } => (name, SubscriptionAction::Retire, "Retired"),
    };
    changed(shared, admin.change_subscription(&name, action).await?, done, "subscription", &name)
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
        let instances = one.instances.len().to_string() + if one.paused { ", paused" } else { "" };
        let lag = one
            .instances
            .iter()
            .filter_map(|instance| instance.lag)
            .max()
            .map(|lag| lag.to_string());
        let missing = one.missing_handlers.iter().map(|pattern| format!("(no handler: {pattern})"));
        [
            one.name,
            one.service,
            instances,
            or_blank(&lag),
            one.waiting_keys.to_string(),
            one.patterns.into_iter().chain(missing).collect::<Vec<_>>().join(" "),
        ]
    };
    output::table(
        ["name", "service", "instances", "lag", "waiting keys", "takes"],
        all.into_iter().map(row),
    )
}
