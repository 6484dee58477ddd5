//! The dashboard: embedded pages over JSON routes.

mod answer;
mod api;
mod guard;
mod message_routes;
mod saga_routes;
mod tenant_routes;

use std::sync::Arc;

use axum::Router;
use axum::extract::{OriginalUri, Path};
use axum::http::request::Parts;
use axum::http::{StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use guard::{Access, Guard};

use crate::Admin;

const PAGE: &str = include_str!("../../assets/index.html");

macro_rules! assets {
    ($($name:literal $content_type:literal),*) => {
        [$(($name, $content_type, include_str!(concat!("../../assets/", $name)))),*]
    };
}

const ASSETS: [(&str, &str, &str); 18] = assets![
    "style.css" "text/css",
    "icon.svg" "image/svg+xml",
    "app.js" "text/javascript",
    "ui.js" "text/javascript",
    "chart.js" "text/javascript",
    "overview.js" "text/javascript",
    "entries.js" "text/javascript",
    "acting.js" "text/javascript",
    "messages.js" "text/javascript",
    "message.js" "text/javascript",
    "search.js" "text/javascript",
    "timeline.js" "text/javascript",
    "log.js" "text/javascript",
    "dead.js" "text/javascript",
    "subscriptions.js" "text/javascript",
    "tenants.js" "text/javascript",
    "sagas.js" "text/javascript",
    "schedules.js" "text/javascript"
];

/// A web dashboard over an [`Admin`], as an axum router that can be nested at any path.
///
/// It refuses every request until it is given a [`token`](Self::token), an
/// [`authorizer`](Self::authorizer), or [`open_to_everyone`](Self::open_to_everyone).
#[derive(Clone)]
#[must_use]
pub struct Dashboard {
    admin: Admin,
    guard: Guard,
}

impl Dashboard {
    /// A dashboard that admits nobody yet.
    pub fn new(admin: Admin) -> Self {
        Self { admin, guard: Guard { access: Access::Closed, read_only: false } }
    }

    /// Admits whoever has this secret: as `Authorization: Bearer TOKEN`, or by opening the
    /// dashboard once with `?token=TOKEN`, which sets a cookie. An empty one admits nobody.
    pub fn token(mut self, token: &str) -> Self {
        self.guard.access =
            if token.is_empty() { Access::Closed } else { Access::Token(token.into()) };
        self
    }

    /// Admits a request if `authorize` returns the operator's name, which goes in the log of actions.
    pub fn authorizer<F>(mut self, authorize: impl Fn(&Parts) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Option<String>> + Send + 'static,
    {
        self.guard.access =
            Access::Authorizer(Arc::new(move |request| Box::pin(authorize(request))));
        self
    }

    /// Admits everyone, for a router that is behind your own authentication.
    pub fn open_to_everyone(mut self) -> Self {
        self.guard.access = Access::Open;
        self
    }

    /// Refuses every action.
    pub fn read_only(mut self) -> Self {
        self.guard.read_only = true;
        self
    }

    /// The routes.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        // Nested at `/ops`, the route `/` is `/ops`; `/ops/` reaches the fallback.
        let fallback = async |uri: Uri, original| match uri.path() {
            "/" => page(original).await.into_response(),
            _ => StatusCode::NOT_FOUND.into_response(),
        };
        Router::new()
            .route("/", get(page))
            .route("/assets/{name}", get(asset))
            .nest("/api", api::routes())
            .fallback(fallback)
            .layer(axum::middleware::from_fn_with_state((self.guard, self.admin), guard::admit))
    }
}

ferrybox_core::opaque_debug!(Dashboard);

/// The dashboard's own directory, relative to the page. Being relative, it also holds behind a
/// proxy that strips a prefix.
fn last_segment(uri: &Uri) -> String {
    let segment = uri.path().rsplit('/').next().unwrap_or_default();
    segment.chars().filter(|c| !"\"'<>&\\".contains(*c)).collect()
}

async fn page(OriginalUri(uri): OriginalUri) -> Html<String> {
    let segment = last_segment(&uri);
    Html(PAGE.replace(
        "{base}",
        &if segment.is_empty() { ".".to_owned() } else { format!("./{segment}") },
    ))
}

async fn asset(Path(wanted): Path<String>) -> Response {
    match ASSETS.iter().find(|(name, ..)| *name == wanted) {
        Some((_, content_type, body)) => {
            ([(header::CONTENT_TYPE, format!("{content_type}; charset=utf-8"))], *body)
                .into_response()
        }
        None => StatusCode::NOT_FOUND.into_response(),
    }
}
