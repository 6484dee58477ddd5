//! Checks a subscription's handlers at start-up.

use std::sync::Arc;

use crate::event::Notice;
use crate::handler::{Mode, Route};
use crate::register::Handles;
use crate::store::Instance;
use crate::tenancy::TenantHooks;
use crate::transport::{SubscriptionSpec, Transport};
use crate::type_map::{TypeMap, TypeName};
use crate::{HandlerLayer, Settings, limits};

/// What a service offers its subscriptions.
pub(crate) struct Offer<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) transport: &'a dyn Transport,
    pub(crate) connection: Option<TypeName>,
    pub(crate) inbox_has_outbox: bool,
    pub(crate) state: &'a TypeMap,
    pub(crate) layers: &'a [Arc<dyn HandlerLayer>],
    pub(crate) tenant_hooks: &'a TenantHooks,
    pub(crate) keeps_pace: bool,
}

pub(super) fn handles_of(routes: &[Route], patterns: &[String]) -> Vec<Handles> {
    let of_route = |route: &Route| -> Vec<Handles> {
        let (names, version) = match route.event {
            Some(event) => (event.names().map(str::to_owned).collect(), event.version),
            None => (patterns.to_vec(), Handles::ANY_VERSION),
        };
        names.into_iter().map(|pattern| Handles { pattern, version }).collect()
    };
    let mut handles: Vec<_> = routes.iter().flat_map(of_route).collect();
    handles.sort();
    handles.dedup();
    handles
}

pub(super) fn check_route(route: &Route, offer: &Offer<'_>) -> Result<(), String> {
    for name in route.event.iter().flat_map(|event| event.names()) {
        limits::check_type(name)
            .map_err(|reason| format!("has the type {name:?}, which {reason}"))?;
        if name.starts_with("ferrybox.") && !Notice::is_type(name) && name != Instance::OVERDUE {
            return Err(format!("has the type {name:?}, and `ferrybox.` is reserved"));
        }
    }
    if let Some(missing) = route.needs.iter().find(|needed| !offer.state.contains(**needed)) {
        // This crate cannot name that type.
        let is_outbox = missing.name.starts_with("ferrybox_") && missing.name.ends_with("::Outbox");
        return Err(match is_outbox {
            true => "takes State<Outbox>; give the service `.outbox(..)`, which also sends what it publishes".to_owned(),
            false => format!("takes State<{}>; give the service `.state(value)`", missing.name),
        });
    }
    let reason = match (route.mode(), route.connection, offer.connection) {
        (Mode::Plain, Some(_), _) => "takes a connection; wrap it in `Idempotent::new(..)`",
        (Mode::Plain, None, _) => return Ok(()),
        (_, _, None) => "is idempotent, which needs an inbox; give the service `.inbox(..)`",
        (_, Some(wanted), Some(offered)) if wanted != offered => {
            let (wanted, offered) = (wanted.name, offered.name);
            return Err(format!(
                "takes &mut {wanted}, but the inbox has {offered}; that follows from the URL or the \
                 pool that its `Database` was made of"
            ));
        }
        (Mode::Claimed, ..) if route.groups() => {
            "is idempotent and takes batches or shares commits, so it must take a connection"
        }
        _ if route.reply.is_some() && !offer.inbox_has_outbox => {
            "replies; give the service an outbox on the inbox's `Database`"
        }
        _ => return Ok(()),
    };
    Err(reason.to_owned())
}

/// Makes it the one subscription of its commands, if it has any. They all go by the first one's queue.
pub(super) fn take_commands(
    spec: &mut SubscriptionSpec,
    routes: &[Route],
    is_unfiltered: bool,
) -> Result<(), String> {
    let events = routes.iter().filter_map(|route| route.event);
    spec.commands =
        events.filter(|event| event.is_command).map(|event| event.name.to_owned()).collect();
    let Some(first) = spec.commands.first() else { return Ok(()) };
    if spec.commands.len() < routes.len() || !is_unfiltered {
        return Err(format!(
            "the command {first} needs a subscription of its own, or one with only other commands, \
             and with no filter"
        ));
    }
    spec.group = SubscriptionSpec::for_command(first).group;
    spec.ordered = true;
    Ok(())
}
