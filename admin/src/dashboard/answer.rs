//! What the JSON routes take and give.

use axum::Json;
use axum::extract::Query;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use ferrybox_core::{Error, ErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Filter;

const LONGEST_REASON: usize = 4096;

pub(super) type Answer = Result<Response, Refusal>;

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

pub(super) fn answer(value: impl Serialize) -> Answer {
    Ok(Json(value).into_response())
}

pub(super) fn found(exists: bool, what: &str) -> Answer {
    if exists {
        answer(json!({}))
    } else {
        Err(Refusal::new(StatusCode::NOT_FOUND, format!("there is no such {what}")))
    }
}

/// axum refuses a bad path, query or body in plain text.
pub(super) async fn as_refusal(response: Response) -> Response {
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
pub(super) struct Paging {
    pub(super) after: Option<String>,
    pub(super) limit: usize,
}

impl Default for Paging {
    fn default() -> Self {
        Self { after: None, limit: 50 }
    }
}

/// A mistyped field must not widen a filter, so unknown ones are refused.
pub(super) fn filter_in(uri: &Uri) -> Result<Filter, Refusal> {
    let is_paging = |pair: &&str| pair.starts_with("after=") || pair.starts_with("limit=");
    let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !is_paging(pair));
    let (rows, pairs): (Vec<_>, Vec<_>) = pairs.partition(|pair| pair.starts_with("rows="));
    let bad = |reason: String| Refusal::new(StatusCode::BAD_REQUEST, reason);
    let uri =
        format!("/?{}", pairs.join("&")).parse::<Uri>().map_err(|error| bad(error.to_string()))?;
    let Query(mut filter) =
        Query::<Filter>::try_from_uri(&uri).map_err(|error| bad(error.body_text()))?;
    for list in rows {
        for row in list["rows=".len()..].replace("%2C", ",").split(',') {
            let row = row
                .parse()
                .map_err(|_| bad("rows must be numbers, joined by commas".to_owned()))?;
            filter.rows.get_or_insert_default().push(row);
        }
    }
    Ok(filter)
}
