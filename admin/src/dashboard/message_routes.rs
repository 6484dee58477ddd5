//! The JSON routes that find messages and act on them.

use axum::body::Body;
use axum::extract::{Path, Query};
use axum::http::{Uri, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use ferrybox_core::{Error, EventId};
use serde::Deserialize;
use serde_json::json;

use super::answer::{Answer, Paging, answer, filter_in, found};
use super::guard::Visitor;
use crate::{Action, Export, Filter, Grouping, Steps};

const GONE: &str = "dead letter now; someone may have replayed, edited or discarded it";

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route("/messages", get(messages).post(act))
        .route("/messages/{id}", get(message))
        .route("/messages/{id}/actions", get(actions_on))
        .route("/count", get(count))
        .route("/search", get(search))
        .route("/timeline", get(timeline))
        .route("/export", get(export))
        .route("/edit", get(payload_to_edit).post(edit))
        .route("/dead-groups", get(dead_groups))
        .route("/dead-summary", get(dead_summary))
}

async fn messages(visitor: Visitor, Query(paging): Query<Paging>, uri: Uri) -> Answer {
    let (after, filter) =
        (paging.after.map(|cursor| cursor.parse()).transpose()?, filter_in(&uri)?);
    let page = visitor.admin.list(&filter, after.as_ref(), paging.limit).await?;
    let hint = if page.entries.is_empty() { visitor.admin.hint(&filter).await? } else { None };
    let mut page = json!(page);
    if let Some(hint) = hint {
        page["hint"] = hint.into();
    }
    answer(page)
}

async fn count(visitor: Visitor, uri: Uri) -> Answer {
    answer(json!({ "count": visitor.admin.count(&filter_in(&uri)?).await? }))
}

async fn message(visitor: Visitor, Path(id): Path<EventId>) -> Answer {
    visitor.admin.show(id).await?.map_or_else(|| found(false, "message"), answer)
}

async fn actions_on(visitor: Visitor, Path(id): Path<EventId>) -> Answer {
    answer(visitor.admin.actions_on(id).await?)
}

#[derive(Deserialize)]
struct Searched {
    text: String,
}

async fn search(visitor: Visitor, Query(Searched { text }): Query<Searched>) -> Answer {
    answer(visitor.admin.search(&text).await?)
}

#[derive(Deserialize)]
struct Correlated {
    id: String,
}

async fn timeline(visitor: Visitor, Query(Correlated { id }): Query<Correlated>) -> Answer {
    answer(visitor.admin.timeline(&id).await?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Act {
    action: Action,
    filter: Filter,
    limit: Option<u64>,
    rate: Option<f64>,
    #[serde(default)]
    dry_run: bool,
}

async fn act(visitor: Visitor, Json(act): Json<Act>) -> Answer {
    let (admin, Act { action, filter, limit, rate, dry_run }) = (&visitor.admin, act);
    let steps = limit.into_iter().fold(Steps::default(), Steps::limit);
    let steps = rate.into_iter().fold(steps, Steps::rate);
    if dry_run {
        return answer(admin.preview(action, &filter, steps).await?);
    }
    let left_out = match action {
        Action::Replay => admin.left_out_of_replay(&filter).await?,
        _ => 0,
    };
    let count = admin.apply_in_steps(action, &filter, steps, |_| {}).await?;
    let mut done = json!({ "count": count });
    if left_out > 0 {
        done["left_out"] = left_out.into();
    }
    if count == 0
        && let Some(hint) = admin.hint(&filter).await?
    {
        done["hint"] = hint.into();
    }
    answer(done)
}

async fn export(visitor: Visitor, uri: Uri) -> Answer {
    let filter = filter_in(&uri)?;
    let more = async |mut export: Export| {
        let lines = export.next_lines().await?;
        Ok::<_, Error>((!lines.is_empty()).then(|| (lines.join("\n") + "\n", export)))
    };
    let body = futures_util::stream::try_unfold(visitor.admin.export(&filter)?, more);
    let headers = [
        (header::CONTENT_TYPE, "application/x-ndjson".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{}.jsonl\"", filter.state)),
    ];
    Ok((headers, Body::from_stream(body)).into_response())
}

async fn payload_to_edit(visitor: Visitor, uri: Uri) -> Answer {
    match visitor.admin.payload_to_edit(&filter_in(&uri)?).await? {
        Some(payload) => answer(json!({ "payload": payload })),
        None => found(false, GONE),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Edit {
    filter: Filter,
    payload: String,
}

async fn edit(visitor: Visitor, Json(Edit { filter, payload }): Json<Edit>) -> Answer {
    found(visitor.admin.edit_and_replay(&filter, &payload).await?, GONE)
}

async fn dead_groups(visitor: Visitor) -> Answer {
    answer(visitor.admin.dead_groups().await?)
}

#[derive(Deserialize)]
struct Grouped {
    by: Option<Grouping>,
}

async fn dead_summary(visitor: Visitor, Query(Grouped { by }): Query<Grouped>) -> Answer {
    answer(visitor.admin.dead_summary(by.unwrap_or(Grouping::Cause)).await?)
}
