//! The conformance suite, which can run on a real namespace, and what only the stand-in can show.

mod limits;
mod logins;
mod sdk;
mod sources;

use std::sync::Arc;
use std::time::Duration;

use ferrybox::{Bus, Diagnosis, Message, Service, ServiceBuilder, ServiceBus, Subscription};
use ferrybox_tests::servers::shared;
use ferrybox_tests::service_bus::StandIn;
use ferrybox_tests::{PATIENCE, eventually, unique, with_option};
use parking_lot::Mutex;

mod conformance {
    use ferrybox_testing::conformance::Broker;

    ferrybox_testing::conformance_suite!({
        let url = crate::Namespace::fresh().url;
        // The Standard tier's limit, less what AMQP adds.
        Broker::new(move || crate::transport(&url)).largest_message(255_000)
    });
}

/// A prefix that no other test uses.
struct Namespace {
    prefix: String,
    url: String,
}

impl Namespace {
    fn fresh() -> Self {
        let prefix = std::env::var("FERRYBOX_TEST_PREFIX").unwrap_or_default() + &unique();
        let url = with_option(&shared("SERVICEBUS_URL"), &format!("prefix={prefix}"));
        Self { url: with_option(&url, "lock=5"), prefix }
    }

    fn stand_in(&self) -> StandIn {
        StandIn::at(&self.url)
    }

    fn topic(&self) -> String {
        format!("{}.events", self.prefix)
    }

    /// Its URL with another login, which may be empty.
    fn as_login(&self, login: &str) -> String {
        format!("sb://{login}@{}", self.url.rsplit_once('@').unwrap().1)
    }

    fn bus(&self) -> Bus {
        Bus::new("test", transport(&self.url)).timeout(PATIENCE)
    }
}

fn transport(url: &str) -> ServiceBus {
    ServiceBus::new(url).unwrap()
}

fn numbered(number: usize) -> Message {
    Message::raw("shop.placed", number.to_string()).with_key("k")
}

fn codes(diagnosis: &Diagnosis) -> Vec<&str> {
    diagnosis.findings.iter().map(|finding| finding.code).collect()
}

/// The payloads that a subscription has handled.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    fn after(&self, delay: Duration) -> Subscription {
        let seen = self.clone();
        let note = async move |message: Message| {
            seen.0.lock().push(String::from_utf8_lossy(message.payload()).into_owned());
            tokio::time::sleep(delay).await;
            Ok(())
        };
        Subscription::new("x").on(note).pattern("shop.*")
    }

    fn subscription(&self) -> Subscription {
        self.after(Duration::ZERO)
    }

    async fn reaches(&self, count: usize) -> Vec<String> {
        eventually(&format!("{count} are handled"), async || self.0.lock().len() >= count).await;
        self.0.lock().clone()
    }
}

fn service(transport: ServiceBus, subscription: Subscription) -> ServiceBuilder {
    Service::builder("test", transport).subscription(subscription)
}

async fn start(builder: ServiceBuilder) -> Service {
    let service = builder.start().unwrap();
    tokio::time::timeout(PATIENCE, service.ready()).await.unwrap().unwrap();
    service
}
