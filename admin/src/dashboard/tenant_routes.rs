//! The JSON routes for tenants. An id may have any character, so none is in a path.

use axum::extract::Query;
use axum::routing::get;
use axum::{Json, Router};
use ferrybox_core::TenantId;
use serde::Deserialize;

use super::answer::{Answer, answer, found};
use super::guard::Visitor;

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    Router::new().route("/tenants", get(list).post(change))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    limit: Option<usize>,
}

async fn list(visitor: Visitor, Query(Listing { limit }): Query<Listing>) -> Answer {
    answer(visitor.admin.tenants(limit.unwrap_or(50)).await?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    action: TenantAction,
    tenant: TenantId,
    subscription: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum TenantAction {
    Pause,
    Resume,
}

async fn change(
    visitor: Visitor,
    Json(Change { action, tenant, subscription }): Json<Change>,
) -> Answer {
    let (admin, subscription) = (&visitor.admin, subscription.as_deref());
    let has_changed = match action {
        TenantAction::Pause => admin.pause_tenant(tenant, subscription).await.map(|()| true)?,
        TenantAction::Resume => admin.resume_tenant(tenant, subscription).await?,
    };
    found(has_changed, "pause")
}
