//! `ferrybox tenants`.

use ferrybox::TenantId;
use ferrybox::admin::{self, Admin, Filter, State, TenantBacklog, TenantPause};

use super::no_such;
use crate::Failure;
use crate::args::Shared;
use crate::args::tenants::{Target, Tenants};
use crate::output::{self, relative};

pub(super) async fn run(shared: &Shared, command: Option<Tenants>) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    let (done, Target { tenant, subscription }) =
        match command.unwrap_or(Tenants::List { limit: Tenants::LISTED }) {
            Tenants::List { limit } => return list(shared, admin.tenants(limit as usize).await?),
            Tenants::Pause(target) => ("Paused", pause(&admin, target).await?),
            Tenants::Resume(target) => ("Resumed", resume(&admin, target).await?),
        };
    output::either(
        shared.json,
        &serde_json::json!({}),
        &format!("{done} {tenant:?} in {}.", place(subscription)),
    )
}

fn place(subscription: Option<String>) -> String {
    subscription.unwrap_or_else(|| "all subscriptions".to_owned())
}

async fn pause(admin: &Admin, target: Target) -> Result<Target, Failure> {
    admin.pause_tenant(&*target.tenant, target.subscription.as_deref()).await?;
    output::note(
        "Nodes stop its handlers at their next poll, within a second by default, and finish what has begun.",
    );
    let waiting = Filter::new(State::Waiting).tenant(&target.tenant);
    if admin.list(&waiting, None, 1).await.is_ok_and(|page| page.entries.is_empty()) {
        output::note(
            "No waiting message has that tenant so far. An id must match exactly, and is not a pattern.",
        );
    }
    Ok(target)
}

/// In quotes if it has a space at either end.
fn shown(tenant: &TenantId) -> String {
    let id = tenant.as_str();
    if id == id.trim() { id.to_owned() } else { format!("{id:?}") }
}

async fn resume(admin: &Admin, target: Target) -> Result<Target, Failure> {
    if admin.resume_tenant(&*target.tenant, target.subscription.as_deref()).await? {
        return Ok(target);
    }
    let pauses = admin.tenants(0).await?.pauses;
    let others =
        pauses.iter().map(|pause| pause.tenant.as_str()).filter(|other| *other != target.tenant);
    let what = target
        .subscription
        .map_or("paused tenant".to_owned(), |name| format!("pause in {name} of the tenant"));
    Err(no_such(&what, &target.tenant, others))
}

fn list(shared: &Shared, tenants: admin::Tenants) -> Result<(), Failure> {
    if shared.json {
        return output::json(&tenants);
    }
    let backlog = |one: TenantBacklog| {
        let state = if one.paused { "paused" } else { "" };
        [
            shown(&one.tenant),
            one.subscription,
            one.waiting.to_string(),
            relative(one.oldest),
            state.to_owned(),
        ]
    };
    match tenants.backlogs.is_empty() {
        true => output::lines("No tenant has waiting messages in the inbox.")?,
        false => output::table(
            ["tenant", "subscription", "waiting", "oldest", "state"],
            tenants.backlogs.into_iter().map(backlog),
        )?,
    }
    if tenants.is_cut {
        output::note("Only the oldest 200,000 waiting messages are counted.");
    }
    if tenants.pauses.is_empty() {
        return Ok(());
    }
    let pause =
        |one: TenantPause| [shown(&one.tenant), place(one.subscription), relative(one.since)];
    output::lines("")?;
    output::table(["paused tenant", "in", "since"], tenants.pauses.into_iter().map(pause))
}
