//! The JSON routes. `docs/operations.md` describes each.

use std::time::Duration;

use axum::extract::{Path, Query};
use axum::routing::{get, post};
use axum::{Json, Router};
use ferrybox_core::{Calendar, Cron};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use super::answer::{Answer, Paging, answer, as_refusal, found};
use super::guard::Visitor;
use super::{message_routes, saga_routes, tenant_routes};
use crate::{ScheduleAction, SubscriptionAction};

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/dashboard", get(about))
        .route("/status", get(async |visitor: Visitor| answer(visitor.admin.status().await?)))
        .route("/history", get(history))
        .route(
            "/actions",
            get(async |visitor: Visitor, Query(paging): Query<Paging>| {
                answer(visitor.admin.actions(paging.limit).await?)
            }),
        )
        .route("/log", get(log))
        .route("/log/{id}", get(acted_on))
        .merge(message_routes::routes())
        .merge(saga_routes::routes())
        .merge(tenant_routes::routes())
        .route(
            "/subscriptions",
            get(async |visitor: Visitor| answer(visitor.admin.subscriptions().await?)),
        )
        .route("/subscriptions/{name}", post(change_subscription))
        .route(
            "/subscriptions/{name}/dead",
            get(broker_dead_letters).post(replay_broker_dead_letters),
        )
        .route("/schedules", get(schedules))
        .route("/schedules/{name}", post(change_schedule))
        .route("/freeze", post(freeze))
        .route("/cron", get(cron))
        .route("/cron/words", get(cron_words))
        .layer(axum::middleware::map_response(as_refusal))
}

async fn about(visitor: Visitor) -> Answer {
    let admin = &visitor.admin;
    answer(json!({
        "read_only": visitor.read_only,
        "has_transport": admin.transport.is_some(),
        "namespace": admin.database.namespace(),
        "database": admin.database_name().await.ok(),
    }))
}

async fn history(visitor: Visitor, Query(span): Query<Span>) -> Answer {
    answer(
        visitor
            .admin
            .history(Duration::from_secs(60 * u64::from(span.minutes.unwrap_or(5))))
            .await?,
    )
}

#[derive(Deserialize)]
struct Span {
    minutes: Option<u16>,
}

#[derive(Deserialize)]
struct LogPage {
    before: Option<Timestamp>,
    #[serde(default)]
    skip: usize,
}

async fn log(
    visitor: Visitor,
    Query(page): Query<LogPage>,
    Query(paging): Query<Paging>,
) -> Answer {
    answer(visitor.admin.actions_before(page.before, paging.limit).await?)
}

async fn acted_on(visitor: Visitor, Path(id): Path<Uuid>, Query(page): Query<LogPage>) -> Answer {
    answer(visitor.admin.acted_on(id, page.skip).await?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SubscriptionChange {
    action: SubscriptionAction,
}

async fn change_subscription(
    visitor: Visitor,
    Path(name): Path<String>,
    Json(change): Json<SubscriptionChange>,
) -> Answer {
    found(visitor.admin.change_subscription(&name, change.action).await?, "subscription")
}

async fn broker_dead_letters(
    visitor: Visitor,
    Path(name): Path<String>,
    Query(paging): Query<Paging>,
) -> Answer {
    answer(visitor.admin.broker_dead_letters(&name, paging.limit).await?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Replay {
    limit: Option<usize>,
    #[serde(default)]
    with_requests: bool,
}

async fn replay_broker_dead_letters(
    visitor: Visitor,
    Path(name): Path<String>,
    Json(Replay { limit, with_requests }): Json<Replay>,
) -> Answer {
    let limit = limit.unwrap_or(Paging::default().limit);
    let count = match with_requests {
        true => visitor.admin.replay_broker_dead_letters_and_requests(&name, limit).await?,
        false => visitor.admin.replay_broker_dead_letters(&name, limit).await?,
    };
    answer(json!({ "count": count }))
}

async fn schedules(visitor: Visitor, Query(paging): Query<Paging>) -> Answer {
    answer(visitor.admin.schedules(paging.after.as_deref(), paging.limit).await?)
}

async fn change_schedule(
    visitor: Visitor,
    Path(name): Path<String>,
    Json(action): Json<ScheduleAction>,
) -> Answer {
    found(visitor.admin.change_schedule(&name, action).await?, "schedule")
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Freeze {
    frozen: bool,
}

async fn freeze(visitor: Visitor, Json(Freeze { frozen }): Json<Freeze>) -> Answer {
    visitor.admin.freeze_schedules(frozen).await?;
    answer(json!({}))
}

#[derive(Deserialize)]
struct Preview {
    expression: String,
    zone: Option<String>,
    /// A stored schedule, whose calendar applies.
    schedule: Option<String>,
    start: Option<Timestamp>,
    end: Option<Timestamp>,
    closed: Option<String>,
    #[serde(default)]
    moves: bool,
}

async fn cron(visitor: Visitor, Query(asked): Query<Preview>) -> Answer {
    let closed = asked.closed.as_deref().unwrap_or_default();
    let calendar = Calendar::from_parts(asked.start, asked.end, closed, asked.moves)?;
    let zone = asked.zone.as_deref().unwrap_or("UTC");
    let mut cron = Cron::new(&asked.expression, zone)?.with_calendar(calendar)?;
    if let Some(name) = &asked.schedule {
        cron = visitor.admin.as_schedule(name, cron).await?;
    }
    let next = cron.upcoming(Timestamp::now()).take(5);
    answer(next.map(|next| next.strftime("%Y-%m-%dT%H:%M:%S%:z").to_string()).collect::<Vec<_>>())
}

async fn cron_words(Query(Preview { expression, .. }): Query<Preview>) -> Answer {
    let cron = Cron::new(&expression, "UTC")?;
    answer(json!({ "in_words": cron.in_words(), "warnings": cron.warnings() }))
}
