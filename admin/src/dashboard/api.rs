//! The JSON routes. `docs/operations.md` describes each.

use std::time::Duration;

use axum::extract::{Path, Query};
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use ferrybox_core::{Cron, Error, ErrorKind, EventId};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::guard::Admitted;
use crate::{Action, Filter, ScheduleAction, SubscriptionAction};

const LONGEST_REASON: usize = 4096;

type Visitor = Extension<Admitted>;
type Answer = Result<Response, Refusal>;

pub(super) struct Refusal(StatusCode, String);

impl Refusal {
    pub(super) fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self(status, reason.into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Invalid | ErrorKind::Setup => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

fn answer(value: impl Serialize) -> Answer {
    Ok(Json(value).into_response())
}

fn found(exists: bool, what: &str) -> Answer {
    if exists {
        answer(json!({}))
    } else {
        Err(Refusal::new(StatusCode::NOT_FOUND, format!("there is no such {what}")))
    }
}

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
        .route("/messages", get(messages).post(act))
        .route("/messages/{id}", get(message))
        .route("/count", get(count))
        .route(
            "/dead-groups",
            get(async |visitor: Visitor| answer(visitor.admin.dead_groups().await?)),
        )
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
        .layer(axum::middleware::map_response(as_refusal))
}

/// axum refuses a bad path, query or body in plain text.
async fn as_refusal(response: Response) -> Response {
    let content_type = response.headers().get(header::CONTENT_TYPE);
    let status = response.status();
    if !status.is_client_error()
        || !content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/plain"))
    {
        return response;
    }
    let reason = axum::body::to_bytes(response.into_body(), LONGEST_REASON).await;
    let reason =
        reason.as_deref().map_or("the request is malformed".into(), String::from_utf8_lossy);
    Refusal::new(status, reason).into_response()
}

#[derive(Deserialize)]
#[serde(default)]
struct Paging {
    after: Option<String>,
    limit: usize,
}

impl Default for Paging {
    fn default() -> Self {
        Self { after: None, limit: 50 }
    }
}

/// A mistyped field must not widen a filter, so unknown ones are refused.
fn filter_in(uri: &Uri) -> Result<Filter, Refusal> {
    let is_paging = |pair: &&str| pair.starts_with("after=") || pair.starts_with("limit=");
    let pairs: Vec<_> =
        uri.query().unwrap_or_default().split('&').filter(|pair| !is_paging(pair)).collect();
    let bad = |reason: String| Refusal::new(StatusCode::BAD_REQUEST, reason);
    let uri =
        format!("/?{}", pairs.join("&")).parse::<Uri>().map_err(|error| bad(error.to_string()))?;
    Ok(Query::try_from_uri(&uri).map_err(|error| bad(error.body_text()))?.0)
}

async fn about(visitor: Visitor) -> Answer {
    let (admin, read_only) = (&visitor.admin, visitor.read_only);
    answer(
        json!({ "read_only": read_only, "has_transport": admin.transport.is_some(), "namespace": admin.database.namespace() }),
    )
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

async fn messages(visitor: Visitor, Query(paging): Query<Paging>, uri: Uri) -> Answer {
    let after = paging.after.map(|cursor| cursor.parse()).transpose()?;
    answer(visitor.admin.list(&filter_in(&uri)?, after.as_ref(), paging.limit).await?)
}

async fn count(visitor: Visitor, uri: Uri) -> Answer {
    answer(json!({ "count": visitor.admin.count(&filter_in(&uri)?).await? }))
}

async fn message(visitor: Visitor, Path(id): Path<EventId>) -> Answer {
    visitor.admin.show(id).await?.map_or_else(|| found(false, "message"), answer)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Act {
    action: Action,
    filter: Filter,
}

async fn act(visitor: Visitor, Json(Act { action, filter }): Json<Act>) -> Answer {
    let left_out = match action {
        Action::Replay => visitor.admin.left_out_of_replay(&filter).await?,
        _ => 0,
    };
    let mut done = json!({ "count": visitor.admin.apply(action, &filter).await? });
    if left_out > 0 {
        done["left_out"] = left_out.into();
    }
    answer(done)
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
}

async fn replay_broker_dead_letters(
    visitor: Visitor,
    Path(name): Path<String>,
    Json(Replay { limit }): Json<Replay>,
) -> Answer {
    let limit = limit.unwrap_or(Paging::default().limit);
    answer(json!({ "count": visitor.admin.replay_broker_dead_letters(&name, limit).await? }))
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
}

async fn cron(Query(Preview { expression, zone }): Query<Preview>) -> Answer {
    let cron = Cron::new(&expression, zone.as_deref().unwrap_or("UTC"))?;
    let next = cron.upcoming(jiff::Timestamp::now()).take(5);
    answer(next.map(|next| next.strftime("%Y-%m-%dT%H:%M:%S%:z").to_string()).collect::<Vec<_>>())
}
