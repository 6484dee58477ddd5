//! `ferrybox sagas`.

use ferrybox::admin::{Admin, SagaCount, SagaDetail, SagaFilter, SagaInstance};
use ferrybox::internal::printable;
use ferrybox::saga::SagaId;

use super::show::section;
use super::{acting, no_such};
use crate::Failure;
use crate::args::Shared;
use crate::args::sagas::{Instance, Sagas};
use crate::output::{self, or_blank, relative};

pub(super) async fn run(shared: &Shared, command: Option<Sagas>) -> Result<(), Failure> {
    let admin = shared.admin().await?;
    match command {
        None => counts(shared, admin.saga_counts().await?),
        Some(Sagas::List { saga, state, until, limit }) => {
            let filter = saga.iter().fold(SagaFilter::default(), |filter, saga| filter.saga(saga));
            let filter = state.iter().fold(filter, |filter, state| filter.state(state));
            let found =
                pages(&admin, until.into_iter().fold(filter, SagaFilter::until), limit as usize)
                    .await?;
            if found.is_empty() {
                explain_none(&admin, saga.as_deref(), state.as_deref()).await?;
            }
            list(shared, found)
        }
        Some(Sagas::Show(instance)) => show(shared, &find(&admin, &instance).await?),
        Some(Sagas::Abort { instance, yes }) => {
            let SagaInstance { instance, saga, id, state, .. } =
                find(&admin, &instance).await?.summary;
            if !yes {
                let database = admin.database_name().await?;
                acting::confirm(&format!(
                    "Abort {saga} {id}, which is {state}? Database: {database}. Nothing is compensated, and this cannot be undone."
                ))?;
            }
            admin.abort_saga(instance).await?;
            output::either(shared.json, &serde_json::json!({}), &format!("Aborted {saga} {id}."))
        }
    }
}

async fn pages(
    admin: &Admin,
    filter: SagaFilter,
    limit: usize,
) -> Result<Vec<SagaInstance>, Failure> {
    let mut all: Vec<SagaInstance> = Vec::new();
    while all.len() < limit {
        let next =
            all.last().into_iter().fold(filter.clone(), SagaFilter::after).limit(limit - all.len());
        match admin.sagas(&next).await? {
            page if page.is_empty() => return Ok(all),
            page => all.extend(page),
        }
    }
    output::note(&format!("These are the first {limit}; --limit lists more."));
    Ok(all)
}

/// A mistyped name must not read as "nothing is stuck".
async fn explain_none(
    admin: &Admin,
    saga: Option<&str>,
    state: Option<&str>,
) -> Result<(), Failure> {
    let mut counts = admin.saga_counts().await?;
    if let Some(saga) = saga.filter(|saga| counts.iter().all(|one| one.saga != *saga)) {
        return Err(no_such("saga with instances", saga, counts.iter().map(|one| &*one.saga)));
    }
    counts.retain(|one| saga.is_none_or(|saga| one.saga == saga));
    if state.is_some_and(|state| counts.iter().all(|one| one.state != state)) {
        let states: Vec<_> = counts.iter().map(|one| &one.state).collect();
        output::note(&format!("The states with instances are: {}.", output::list(&states)));
    }
    Ok(())
}

async fn find(
    admin: &Admin,
    Instance { saga, id, tenant }: &Instance,
) -> Result<SagaDetail, Failure> {
    let instance = match id {
        Some(id) => SagaId::of(saga, tenant.as_deref(), id),
        None => saga.parse().map_err(|_| {
            Failure::Input("give the saga and the id, or an instance's UUID".to_owned())
        })?,
    };
    if let Some(detail) = admin.saga(instance).await? {
        return Ok(detail);
    }
    let Some(id) = id else {
        return Err(Failure::NotFound(format!("there is no instance {instance}")));
    };
    if let Ok(listed) = id.parse()
        && let Some(detail) = admin.saga(listed).await?.filter(|one| one.summary.saga == *saga)
    {
        return Ok(detail);
    }
    explain_none(admin, Some(saga), None).await?;
    let hint =
        if tenant.is_none() { "; if it has a tenant, give --tenant" } else { " of that tenant" };
    Err(Failure::NotFound(format!("the saga {saga} has no instance {id:?}{hint}")))
}

fn counts(shared: &Shared, counts: Vec<SagaCount>) -> Result<(), Failure> {
    if shared.json || counts.is_empty() {
        return output::either(shared.json, &counts, "No saga has an instance.");
    }
    let row = |one: SagaCount| {
        [
            one.saga,
            one.state,
            format!("{}{}", one.count, if one.is_cut { "+" } else { "" }),
            relative(one.oldest),
        ]
    };
    output::table(["saga", "state", "instances", "oldest"], counts.into_iter().map(row))
}

fn list(shared: &Shared, found: Vec<SagaInstance>) -> Result<(), Failure> {
    if shared.json || found.is_empty() {
        return output::either(shared.json, &found, "No instance matches.");
    }
    let unless_zero = |count: u64| if count == 0 { String::new() } else { count.to_string() };
    let row = |one: SagaInstance| {
        let timer = one.timers.iter().min_by_key(|timer| timer.due_at);
        let timer = timer.map(|timer| format!("{} {}", timer.event_type, relative(timer.due_at)));
        let (early, late) = (unless_zero(one.early as u64), unless_zero(one.late));
        let (tenant, since) = (or_blank(&one.tenant), relative(one.since));
        [
            one.saga,
            one.id,
            tenant,
            one.state,
            since,
            or_blank(&timer),
            early,
            late,
            one.instance.to_string(),
        ]
    };
    let titles =
        ["saga", "id", "tenant", "state", "since", "next timer", "early", "late", "instance"];
    output::table(titles, found.into_iter().map(row))
}

fn show(shared: &Shared, detail: &SagaDetail) -> Result<(), Failure> {
    if shared.json {
        return output::json(detail);
    }
    let one = &detail.summary;
    let facts = [
        ("saga", Some(one.saga.clone())),
        ("id", Some(one.id.clone())),
        ("tenant", one.tenant.clone()),
        ("instance", Some(one.instance.to_string())),
        ("state", Some(format!("{}, since {}", one.state, output::time(one.since)))),
        ("started", one.started_at.map(output::time)),
        ("correlation id", Some(one.correlation_id.clone())),
        ("after its end", (one.late > 0).then(|| output::counted(one.late, "message"))),
    ];
    for (name, value) in facts {
        value.map_or(Ok(()), |value| {
            output::lines(&format!("{name:15} {}", printable(&value, usize::MAX)))
        })?;
    }
    section(
        &format!("Its latest state, of version {}", detail.version),
        detail.data.lines().map(str::to_owned),
    )?;
    let timers = one
        .timers
        .iter()
        .map(|timer| format!("{}, {}  {}", timer.event_type, output::time(timer.due_at), timer.id));
    section("Timers", timers)?;
    let early = detail.early_messages.iter().map(|early| {
        format!(
            "{}, kept until {}  {}  {}",
            early.event_type,
            output::time(early.until),
            early.id,
            early.payload
        )
    });
    section("Early messages", early)?;
    let timeline = detail.timeline.iter().map(|event| {
        let id = event.id.map(|id| format!("  {id}")).unwrap_or_default();
        format!("{}  {}: {}{id}", output::time(event.at), event.what, event.outcome)
    });
    section("Timeline", timeline)
}
