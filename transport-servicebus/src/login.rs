//! The tokens by which the service knows us.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use ferrybox_core::jiff::{SignedDuration, Timestamp};
use ferrybox_core::transport::within;
use ferrybox_core::{BoxError, Error};
use futures_util::future::BoxFuture;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::hmac;

use crate::failure::{bad_url, unavailable};

const FETCHING: &str = "get a token for Service Bus";
const FETCH_TIME: Duration = Duration::from_secs(10);
const SIGNATURE_LIFE: SignedDuration = SignedDuration::from_hours(1);
/// A file is read again when half of this has passed.
const FILE_LIFE: SignedDuration = SignedDuration::from_mins(2);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

type Fetching = BoxFuture<'static, Result<(String, Timestamp), BoxError>>;

#[derive(Clone)]
pub(crate) enum Login {
    /// A callback may still be given.
    Missing,
    Key {
        policy: String,
        key: String,
    },
    /// A token that was signed elsewhere.
    Signature(String),
    Fetched {
        fetch: Arc<dyn Fn() -> Fetching + Send + Sync>,
        latest: Arc<tokio::sync::Mutex<Option<Token>>>,
    },
}

#[derive(Clone)]
pub(crate) struct Token {
    pub(crate) text: String,
    pub(crate) is_signature: bool,
    pub(crate) expires_at: Timestamp,
    /// Half way to its expiry.
    pub(crate) renew_at: Timestamp,
}

impl Token {
    fn new(text: String, is_signature: bool, expires_at: Timestamp) -> Self {
        let now = Timestamp::now();
        let renew_at = now.checked_add(expires_at.duration_since(now) / 2).unwrap_or(now);
        Self { text, is_signature, expires_at, renew_at }
    }
}

fn after(life: SignedDuration) -> Timestamp {
    Timestamp::now().checked_add(life).unwrap_or(Timestamp::MAX)
}

impl Login {
    pub(crate) fn fetched(fetch: impl Fn() -> Fetching + Send + Sync + 'static) -> Self {
        Self::Fetched { fetch: Arc::new(fetch), latest: Arc::default() }
    }

    pub(crate) fn from_file(path: PathBuf) -> Self {
        Self::fetched(move || {
            let path = path.clone();
            Box::pin(async {
                let text = tokio::task::spawn_blocking(|| std::fs::read_to_string(path)).await??;
                Ok((text.trim_start_matches('\u{feff}').to_owned(), after(FILE_LIFE)))
            })
        })
    }

    /// A token for `resource` and everything under it.
    pub(crate) async fn token(&self, resource: &str) -> Result<Token, Error> {
        let expires_at = after(SIGNATURE_LIFE);
        match self {
            Self::Missing => Err(bad_url(
                "it has no login; give a policy and its key, `token_file`, or `ServiceBus::token`",
            )),
            Self::Key { policy, key } => {
                Ok(Token::new(sign(resource, policy, key, expires_at), true, expires_at))
            }
            Self::Signature(text) => Ok(Token::new(text.clone(), true, expires_at)),
            Self::Fetched { fetch, latest } => {
                let mut latest = latest.lock().await;
                if let Some(token) = latest.clone().filter(|one| Timestamp::now() < one.renew_at) {
                    return Ok(token);
                }
                match checked(fetch()).await {
                    Ok(token) => Ok(latest.insert(token).clone()),
                    // The last one serves for as long as it lasts.
                    Err(error) => {
                        tracing::warn!(%error, "the token was not renewed");
                        let last = latest.take().filter(|one| Timestamp::now() < one.expires_at);
                        let last = last.ok_or(error)?;
                        Ok(latest.insert(Token::new(last.text, false, last.expires_at)).clone())
                    }
                }
            }
        }
    }
}

async fn checked(fetching: Fetching) -> Result<Token, Error> {
    let fetching = async { fetching.await.map_err(|cause| unavailable(FETCHING, cause)) };
    let (text, expires_at) = within(FETCH_TIME, FETCHING, fetching).await?;
    let text = text.trim();
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(unavailable(FETCHING, "it is empty, or has spaces or other odd characters"));
    }
    if expires_at <= Timestamp::now() {
        return Err(unavailable(FETCHING, format!("it expired at {expires_at}")));
    }
    Ok(Token::new(text.to_owned(), false, expires_at))
}

/// The key signs as the text that it is, though it looks like Base64.
fn sign(resource: &str, policy: &str, key: &str, expires_at: Timestamp) -> String {
    let escaped = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
    let (resource, expiry) = (escaped(resource), expires_at.as_second());
    let key = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
    let signature = hmac::sign(&key, format!("{resource}\n{expiry}").as_bytes());
    let signature = escaped(&base64::engine::general_purpose::STANDARD.encode(signature));
    format!(
        "SharedAccessSignature sr={resource}&sig={signature}&se={expiry}&skn={}",
        escaped(policy)
    )
}
