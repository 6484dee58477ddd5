//! The stand-in for Service Bus, as an operator's script would use it.

use std::time::SystemTime;

use base64::Engine;
use ferrybox::transport::BrokerUrl;

/// What the stand-in takes for an Entra token. The roles are `manage`, `work`, `send` and `listen`.
pub fn bearer_token(role: &str, expires_at: SystemTime) -> String {
    let exp =
        expires_at.duration_since(SystemTime::UNIX_EPOCH).expect("a later time").as_secs_f64();
    let claims =
        serde_json::json!({ "aud": "https://servicebus.azure.net", "exp": exp, "role": role });
    format!("e30.{}.", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(claims.to_string()))
}

pub struct StandIn {
    address: String,
}

impl StandIn {
    pub fn at(url: &str) -> Self {
        let mut url = BrokerUrl::parse(url, &["sb"]).expect("the stand-in's URL");
        let port: Option<u16> = url.take("management_port").expect("a port");
        Self { address: format!("127.0.0.1:{}", port.expect("a management port")) }
    }

    /// Returns the body of a successful answer.
    pub async fn ask(&self, method: &str, path: &str, body: &str) -> String {
        let token = bearer_token("manage", SystemTime::now() + crate::PATIENCE);
        let (request, login) = (
            format!("{method} /{path}?api-version=2024-05"),
            format!("authorization: Bearer {token}"),
        );
        let answer =
            crate::http(&self.address, &request, &[&login], body).await.expect("an answer");
        assert!(answer.starts_with("HTTP/1.1 20"), "{answer}");
        answer.split_once("\r\n\r\n").expect("a body").1.to_owned()
    }

    /// `kind` is `Queue`, `Topic` or `Subscription`.
    pub async fn create(&self, path: &str, kind: &str, settings: &[(&str, &str)]) {
        let settings: String =
            settings.iter().map(|(name, value)| format!("<{name}>{value}</{name}>")).collect();
        let body = format!(
            "<entry xmlns='http://www.w3.org/2005/Atom'><content><{kind}Description \
             xmlns='http://schemas.microsoft.com/netservices/2010/10/servicebus/connect'>{settings}\
             </{kind}Description></content></entry>"
        );
        self.ask("PUT", path, &body).await;
    }

    pub async fn delete(&self, path: &str) {
        self.ask("DELETE", path, "").await;
    }

    /// Has it answer "busy" for every entity whose path starts so.
    pub async fn throttle(&self, start: &str, is_on: bool) {
        self.ask(if is_on { "PUT" } else { "DELETE" }, &format!("$tests/throttled/{start}"), "")
            .await;
    }
}
