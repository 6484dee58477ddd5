//! The inbox's background loops: its lease, its poll and its cleaner.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferrybox_core::Error;
use ferrybox_core::internal::{HandledType, LoopHandle, Stage, Wiring};
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::retention::Cleaner;
use ferrybox_diesel::internal::{
    Lease, Node, Role, handled_types, spawn_sampler, subscriptions, tenants, wait_of,
};

use crate::session::Running;
use crate::sql::{claims, handler};
use crate::{register, saga_counts};

/// How often a node notes that it still has its handlers.
const RENEWING_HANDLERS: Duration = Duration::from_secs(60);
/// How long after a node's death its subscriptions still start with care.
const RECENT_CRASH: Duration = Duration::from_secs(600);

pub(crate) fn start(database: &Database, wiring: &Wiring) -> Arc<Running> {
    let Wiring { service, subscriptions, settings, supervisor, .. } = wiring;
    let lease = Lease::new(
        database.clone(),
        Role::Consumer,
        service,
        subscriptions.clone(),
        settings.lease,
    );
    let inbox = Arc::new(Running::new(database.clone(), lease, wiring));

    let (leased, wired) = (inbox.clone(), wiring.clone());
    supervisor.spawn("inbox/lease".to_owned(), Stage::Support, move |handle| {
        hold_lease(leased.clone(), wired.clone(), handle)
    });
    let (polled, wired) = (inbox.clone(), wiring.clone());
    supervisor.spawn("inbox/poll".to_owned(), Stage::Consumers, move |handle| {
        poll(polled.clone(), wired.clone(), handle)
    });
    Cleaner::of_inbox(database, wiring).spawn(wiring, "inbox/cleaner".to_owned());
    spawn_sampler(wiring, "inbox/sampler".to_owned(), database);
    saga_counts::spawn(database, wiring);
    inbox
}

async fn hold_lease(inbox: Arc<Running>, wiring: Wiring, handle: LoopHandle) -> Result<(), Error> {
    inbox.database.check_schema().await?;
    subscriptions::register(&inbox.database, &wiring).await?;
    for HandledType { subscription, handles, .. } in
        register::renew(&inbox.database, &wiring).await?
    {
        tracing::warn!(
            subscription,
            event_type = handles.pattern,
            "another version has this handler, so its messages are kept for that, and hold their \
             keys; if it was removed on purpose, say so with `Subscription::no_longer_takes`"
        );
    }
    warn_of_stronger_default(&inbox.database, &wiring).await?;
    tokio::select! {
        fatal = inbox.lease.keep(Some(&handle)) => return Err(fatal),
        () = handle.stopping() => {}
    }
    // Messages wait for this node's handlers from now, not from the last renewal.
    let left = async {
        inbox.lease.leave().await?;
        for running in &*wiring.subscriptions {
            handled_types::touch(&inbox.database, running).await?;
        }
        Ok::<_, Error>(())
    };
    if let Err(error) = left.await {
        tracing::warn!(%error, "other nodes will wait for this node's lease to run out");
    }
    Ok(())
}

async fn warn_of_stronger_default(database: &Database, wiring: &Wiring) -> Result<(), Error> {
    let weaker = wiring.subscriptions.iter().filter(|one| one.lacks_isolation);
    let subscriptions: Vec<_> = weaker.map(|one| &one.spec.name).collect();
    if !subscriptions.is_empty()
        && let Some(default) = handler::stronger_default(database).await?
    {
        tracing::warn!(
            ?subscriptions,
            default,
            "these handlers run at read committed, which is weaker than the database's default; \
             choose a level with `Subscription::isolation`"
        );
    }
    Ok(())
}

/// One statement for all subscriptions finds what is due, and what an operator has paused.
async fn poll(inbox: Arc<Running>, wiring: Wiring, handle: LoopHandle) -> Result<(), Error> {
    let Running { database, lease, ready, .. } = &*inbox;
    let (mut renewals, mut nudges) = (lease.watch(), database.nudges());
    tokio::select! {
        _ = renewals.wait_for(|state| state.valid_until.is_some()) => {}
        () = handle.stopping() => return Ok(()),
    }
    let names: Vec<_> = wiring.subscriptions.iter().map(|one| one.spec.name.as_str()).collect();
    let (mut mourned, mut renewed) = (HashSet::new(), Instant::now());
    let mut known_pauses = None;
    while !handle.is_stopping() {
        if renewed.elapsed()
            > (wiring.settings.handlers.missing_handler_wait / 4).min(RENEWING_HANDLERS)
        {
            register::renew(database, &wiring).await?;
            renewed = Instant::now();
        }
        let nodes = renewals.borrow().nodes.clone();
        mourned.retain(|id| nodes.iter().any(|node| node.id == *id));
        for node in nodes.iter().filter(|node| has_crashed(node) && mourned.insert(node.id)) {
            let shared = wiring
                .subscriptions
                .iter()
                .filter(|one| node.subscriptions.contains_key(&one.spec.name));
            shared.for_each(|one| one.signals.suspect_crash());
        }

        let found = claims::next_due(database, lease.node(), names.clone()).await?;
        if found.len() < names.len() {
            // An operator retired a subscription that still runs here.
            subscriptions::register(database, &wiring).await?;
        }
        let pauses = found.first().map(|(.., pauses)| *pauses);
        if pauses.is_some() && pauses != known_pauses {
            pass_on_pauses(database, &wiring).await?;
            known_pauses = pauses;
        }
        for (name, paused, due, _) in found {
            let Some(one) = wiring.subscriptions.iter().find(|one| one.spec.name == name) else {
                continue;
            };
            one.signals.set_paused(paused);
            if let Some(wait) = due.map(wait_of).filter(|wait| *wait <= wiring.settings.poll) {
                one.signals.due_in(wait);
            }
        }
        handle.up();
        ready.cancel();
        tokio::select! {
            () = handle.sleep(wiring.settings.poll) => {}
            _ = nudges.changed() => {}
        }
    }
    Ok(())
}

async fn pass_on_pauses(database: &Database, wiring: &Wiring) -> Result<(), Error> {
    let pauses = tenants::paused(database).await?;
    for one in &*wiring.subscriptions {
        let own = pauses
            .iter()
            .filter(|(only, ..)| only.as_ref().is_none_or(|name| *name == one.spec.name));
        one.signals.set_paused_tenants(own.map(|(_, tenant, _)| tenant.clone()).collect());
    }
    Ok(())
}

fn has_crashed(node: &Node) -> bool {
    node.role == Role::Consumer.as_str()
        && node.remaining < 0
        && wait_of(-node.remaining) < RECENT_CRASH
}
