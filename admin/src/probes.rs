use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use ferrybox_core::{Health, Monitor};

/// `GET /livez` and `GET /readyz`, which answer 200 or 503 with the service's [`Health`] as JSON.
///
/// An outage makes a service unready, and leaves it live. The routes need no credentials, and name
/// each fault's cause, so keep them off the public internet.
pub fn health_routes<S: Clone + Send + Sync + 'static>(monitor: Monitor) -> Router<S> {
    let probe = |passes: fn(&Health) -> bool| {
        let monitor = monitor.clone();
        get(async move || {
            let health = monitor.health();
            (
                if passes(&health) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
                Json(health),
            )
        })
    };
    Router::new().route("/livez", probe(Health::is_live)).route("/readyz", probe(Health::is_ready))
}
