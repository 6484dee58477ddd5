//! A message with what version 2 added, on each binding. Service Bus has AMQP's.

use std::path::Path;

use ferrybox::IntoMessage;
use ferrybox::cloudevents::{Binding, WireMessage};

use super::super::store::changes::sent;
use super::*;
use crate::scripted::Scripted;
use crate::stored::{BINDINGS, stored_message};

const EXPIRY: &str = "2150-01-01T00:00:00Z";

pub(super) async fn write(folder: &Path) {
    let world = World::new().await;
    for (binding, name) in BINDINGS {
        let event = first(name)
            .with_tenant(TENANT)
            .with_header("x-request-id", "größe 7")
            .with_expiry(EXPIRY.parse::<ferrybox::jiff::Timestamp>().unwrap());
        world.publish([event.into_message().unwrap().optional()]).await;
        let wire = WireMessage::encode(binding, &sent(&world).await[0]);
        let line = |(name, value)| format!("{name}: {}\n", String::from_utf8_lossy(value));
        let headers: String = wire.headers().map(line).collect();
        let text = format!("{headers}\n{}\n", String::from_utf8_lossy(wire.body()));
        std::fs::write(folder.join(format!("{name}.txt")), text).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_of_version_2_on_each_binding_is_read_whole_and_handled() {
    let read = |(binding, name): (Binding, &str)| stored_message("v2", binding, name);
    for (binding, name) in BINDINGS {
        let stored = read((binding, name));
        let message = stored.decode().unwrap();
        assert_eq!(
            (message.id(), message.tenant().unwrap().as_str(), message.header("x-request-id")),
            (first(name).id(), TENANT, Some("größe 7"))
        );
        assert_eq!(message.expires_at().unwrap().to_string(), EXPIRY);
        assert!(WireMessage::encode(binding, &message).headers().eq(stored.headers()), "{name}");
    }
    let world = World::new().await;
    let broker = Scripted::reliable().delivering(BINDINGS.map(read));
    let _service = start(world.consumer(broker).subscribe("x", Idempotent::new(note))).await;
    world.effects_reach(3).await;
    assert_eq!(
        world.effects("x").await,
        BINDINGS.map(|(_, name)| (name.to_owned(), vec![0])).into()
    );
}
