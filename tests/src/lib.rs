//! What the integration tests, the fault checker and the benchmark share.

pub mod booking;
#[cfg(feature = "sqlx")]
pub mod over_sqlx;
pub mod proxy;
pub mod servers;
pub mod service_bus;

use std::time::{Duration, Instant};

/// How long anything may take before a test fails.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// A name that no other test uses, fit for a schema or a broker's prefix.
pub fn unique() -> String {
    format!("t{:012x}", fastrand::u64(..1 << 48))
}

/// Waits for a condition.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !holds().await {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(
            (started.elapsed() / 20).clamp(Duration::from_millis(5), Duration::from_millis(200)),
        )
        .await;
    }
}

/// A URL or a connection string, with one more option.
pub fn with_option(url: &str, option: &str) -> String {
    let joint = if url.contains('?') { '&' } else { '?' };
    format!("{url}{}{option}", if url.contains("=sb://") { ';' } else { joint })
}

/// A handler that lives in another crate than the service that finds it.
pub mod marked {
    use ferrybox::{Envelope, Event, HandlerError};

    #[derive(Default, serde::Serialize, serde::Deserialize, Event)]
    #[event(name = "marked.hourly")]
    pub struct Hourly;

    #[ferrybox::handler(name = "hourly", cron = "0 * * * *", zone = "Europe/London")]
    async fn hourly(_: Envelope<Hourly>) -> Result<(), HandlerError> {
        Ok(())
    }
}

/// Sends one HTTP request to a loopback address, and returns the whole answer.
pub async fn http(
    address: &str,
    request: &str,
    headers: &[&str],
    body: &str,
) -> std::io::Result<String> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let mut stream = tokio::net::TcpStream::connect(address).await?;
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let length = body.len();
    let sent = format!(
        "{request} HTTP/1.0\r\nhost: {address}\r\ncontent-length: {length}\r\n{headers}\r\n{body}"
    );
    stream.write_all(sent.as_bytes()).await?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    Ok(answer)
}
