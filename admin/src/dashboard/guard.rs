//! Who may see the dashboard and act through it.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{OriginalUri, Query, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use ferrybox_core::EventId;
use futures_util::future::BoxFuture;
use subtle::ConstantTimeEq;

use super::answer::Refusal;
use crate::Admin;

const SECURITY_HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

type Authorize = dyn Fn(&Parts) -> BoxFuture<'static, Option<String>> + Send + Sync;

#[derive(Clone)]
pub(super) enum Access {
    Closed,
    Token(Arc<str>),
    Authorizer(Arc<Authorize>),
    Open,
}

#[derive(Clone)]
pub(super) struct Guard {
    pub(super) access: Access,
    pub(super) read_only: bool,
}

/// What an admitted request may use.
#[derive(Clone)]
pub(super) struct Admitted {
    pub(super) admin: Admin,
    pub(super) read_only: bool,
}

pub(super) type Visitor = axum::Extension<Admitted>;

fn text<'p>(request: &'p Parts, name: &str) -> Option<&'p str> {
    request.headers.get(name)?.to_str().ok()
}

fn same(a: &str, b: &str) -> bool {
    a.as_bytes().ct_eq(b.as_bytes()).into()
}

/// Cookies ignore ports, so the name differs for each token.
fn cookie(token: &str) -> String {
    let name = EventId::derive("cookie name", token).as_uuid().as_fields().1;
    format!("ferrybox_{name:04x}={}", EventId::derive("cookie", token))
}

fn has_token(request: &Parts, token: &str) -> bool {
    let credentials = text(request, "authorization").and_then(|value| value.split_once(' '));
    let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let cookies =
        request.headers.get_all(header::COOKIE).into_iter().filter_map(|value| value.to_str().ok());
    let expected = cookie(token);
    bearer.is_some_and(|(_, given)| same(given, token) | same(given.trim_start(), token))
        || cookies.flat_map(|all| all.split(';')).any(|one| same(one.trim(), &expected))
}

/// Swaps a token in the address for a cookie, so that it stays out of the browser's history.
fn sign_in(request: &Parts, token: &str) -> Option<Response> {
    let Query(query) = Query::<HashMap<String, String>>::try_from_uri(&request.uri).ok()?;
    // A token that is pasted into an address is not encoded, so its `+` is read as a space.
    let mut pairs = request.uri.query()?.split('&');
    let as_typed = pairs.find_map(|pair| pair.strip_prefix("token="))?;
    let decoded = query.get("token")?;
    let is_right =
        same(decoded, token) | same(as_typed, token) | same(&decoded.replace(' ', "+"), token);
    if !is_right || request.method != Method::GET {
        return None;
    }
    let uri = request.extensions.get::<OriginalUri>().map_or(&request.uri, |original| &original.0);
    let secure = if text(request, "x-forwarded-proto") == Some("https") { "; Secure" } else { "" };
    let set_cookie =
        [(header::SET_COOKIE, format!("{}; HttpOnly; SameSite=Lax{secure}", cookie(token)))];
    Some((set_cookie, Redirect::to(&format!("./{}", super::last_segment(uri)))).into_response())
}

/// A browser says where a request comes from. A script says nothing, and has no cookie to misuse.
fn is_cross_site(request: &Parts) -> bool {
    match (text(request, "sec-fetch-site"), text(request, "origin")) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => {
            origin.split_once("://").map(|(_, host)| host) != text(request, "host")
        }
        (None, None) => false,
    }
}

pub(super) async fn admit(
    State((guard, admin)): State<(Guard, Admin)>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = decide(guard, admin, request, next).await.into_response();
    response
        .headers_mut()
        .extend(SECURITY_HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn decide(
    guard: Guard,
    admin: Admin,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let (mut parts, body) = request.into_parts();
    let (operator, otherwise) = match &guard.access {
        Access::Closed => {
            (None, "this dashboard admits nobody until it is given a token or an authorizer")
        }
        Access::Open => (Some("dashboard".to_owned()), ""),
        Access::Authorizer(authorize) => {
            (authorize(&parts).await, "you are not allowed to use this dashboard")
        }
        Access::Token(token) => {
            if let Some(signed_in) = sign_in(&parts, token) {
                return Ok(signed_in);
            }
            (
                has_token(&parts, token).then(|| "dashboard".to_owned()),
                "open the dashboard through its link, which has a token",
            )
        }
    };
    let operator = operator.ok_or_else(|| Refusal::new(StatusCode::UNAUTHORIZED, otherwise))?;
    if !parts.method.is_safe() && guard.read_only {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "this dashboard is read-only"));
    }
    if !parts.method.is_safe() && is_cross_site(&parts) {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "actions cannot come from another site"));
    }
    parts
        .extensions
        .insert(Admitted { admin: admin.acting_as(&operator), read_only: guard.read_only });
    Ok(next.run(Request::from_parts(parts, body)).await)
}
