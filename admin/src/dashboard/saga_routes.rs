//! The JSON routes for sagas.

use axum::extract::{Path, Query};
use axum::routing::get;
use axum::{Json, Router};
use ferrybox_core::saga::SagaId;
use serde::Deserialize;

use super::answer::{Answer, answer, found};
use super::guard::Visitor;
use crate::SagaFilter;

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new()
        .route(
            "/saga-counts",
            get(async |visitor: Visitor| answer(visitor.admin.saga_counts().await?)),
        )
        .route("/saga-id", get(id))
        .route("/sagas", get(list))
        .route("/sagas/{instance}", get(show).post(change))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    saga: String,
    tenant: Option<String>,
    id: String,
}

async fn id(Query(Named { saga, tenant, id }): Query<Named>) -> Answer {
    answer(SagaId::of(&saga, tenant.as_deref(), id))
}

async fn list(visitor: Visitor, Query(filter): Query<SagaFilter>) -> Answer {
    answer(visitor.admin.sagas(&filter).await?)
}

async fn show(visitor: Visitor, Path(instance): Path<SagaId>) -> Answer {
    visitor.admin.saga(instance).await?.map_or_else(|| found(false, "instance"), answer)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    action: SagaAction,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum SagaAction {
    Abort,
}

async fn change(
    visitor: Visitor,
    Path(instance): Path<SagaId>,
    Json(Change { action: SagaAction::Abort }): Json<Change>,
) -> Answer {
    found(visitor.admin.abort_saga(instance).await?, "instance")
}
