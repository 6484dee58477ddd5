//! Reads from the management API.

use std::sync::Arc;

use base64::Engine;
use ferrybox_core::{BoxError, Error, ErrorKind};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use crate::connect::{Config, REQUEST_TIME};

const LARGEST_ANSWER: u64 = 64 << 20;

pub(crate) fn escape(part: &str) -> String {
    utf8_percent_encode(part, NON_ALPHANUMERIC).to_string()
}

/// Asks for `path` under `/api/`, with the login of the transport's URL.
pub(crate) async fn get(config: &Config, base: &str, path: &str) -> Result<Value, Error> {
    let (url, config) = (format!("{}/api/{path}", base.trim_end_matches('/')), config.clone());
    let asking = tokio::task::spawn_blocking(move || request(&config, &url));
    let answer = asking.await.unwrap_or_else(|panic| Err(panic.into()));
    answer
        .map_err(|cause| Error::new(ErrorKind::Unavailable, "ask RabbitMQ's management API", cause))
}

fn request(config: &Config, url: &str) -> Result<Value, BoxError> {
    let roots: Vec<_> = match &config.url.ca {
        Some(path) => ureq::tls::parse_pem(&std::fs::read(path)?)
            .filter_map(|item| match item {
                Ok(PemItem::Certificate(certificate)) => Some(certificate),
                _ => None,
            })
            .collect(),
        None => (rustls_native_certs::load_native_certs().certs.iter())
            .map(|one| ureq::tls::Certificate::from_der(one).to_owned())
            .collect(),
    };
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
    let tls = tls.root_certs(RootCerts::Specific(Arc::new(roots))).build();
    // The login goes to this server alone: through no proxy, and after no redirect.
    let agent = ureq::Agent::config_builder().tls_config(tls).proxy(None).max_redirects(0);
    let agent: ureq::Agent = agent.timeout_global(Some(REQUEST_TIME)).build().into();
    let login = match (&config.url.user, &config.url.password) {
        (None, None) => "guest:guest".to_owned(),
        (user, password) => {
            [user, password].map(|part| part.as_deref().unwrap_or_default()).join(":")
        }
    };
    let login = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(login));
    // At the level `trace`, the HTTP client logs what it sends, with the login.
    let _silence = tracing::subscriber::set_default(tracing::subscriber::NoSubscriber::new());
    let mut answer = agent.get(url).header("authorization", login).call()?;
    Ok(serde_json::from_slice(
        &answer.body_mut().with_config().limit(LARGEST_ANSWER).read_to_vec()?,
    )?)
}
