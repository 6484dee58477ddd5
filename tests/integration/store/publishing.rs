use diesel::result::Error::RollbackTransaction;
use ferrybox::{Envelope, ErrorKind, EventBus, Message, Origin, WriteError};
use ferrybox_tests::eventually;

use super::super::SyncConn;
use super::*;
use crate::scripted::Scripted;
use crate::step;

#[tokio::test(flavor = "multi_thread")]
async fn only_what_commits_is_sent_even_from_a_process_with_no_relay() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let _relay = start(world.node().relay(broker.clone())).await;
    let (outbox, mut conn) = (&world.outbox, world.connect().await);
    let rolled_back = async |conn: &mut Conn, number| {
        let undone = conn.transaction::<(), _, _>(async |conn| {
            outbox.publish(conn, step("k", number)).await?;
            Err(RollbackTransaction)
        });
        assert_eq!(undone.await, Err(RollbackTransaction));
    };
    rolled_back(&mut conn, 0).await;
    conn.transaction(async |conn| {
        outbox.publish(conn, step("k", 1)).await?;
        rolled_back(conn, 2).await;
        outbox.publish(conn, step("k", 3)).await
    })
    .await
    .unwrap();
    world.drained().await;
    assert_eq!(broker.of("k"), [1, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sync_connection_publishes_one_or_many() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let World { url, outbox, .. } = world.clone();
    let publishing = std::thread::spawn(move || {
        let mut conn: SyncConn = diesel::Connection::establish(&url).unwrap();
        diesel::Connection::transaction::<_, WriteError, _>(&mut conn, |conn| {
            outbox.publish(conn, step("k", 0))?;
            outbox.publish_all(conn, (1..2500).map(|number| step("k", number)))
        })
    });
    assert_eq!(publishing.join().unwrap().unwrap().len(), 2499);
    let report = world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    assert_eq!((report.sent, world.rows("outbox").await, world.rows("nodes").await), (2500, 0, 0));
    assert_eq!(broker.of("k"), (0..2500).collect::<Vec<_>>());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_attribute_and_byte_survives_storage() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let cause = Message::raw("test.cause", "")
        .with_tenant("o'neil; --")
        .with_correlation_id("{now} $1 @outbox");
    let mut message = Origin::caused_by(&cause)
        .sync_scope(|| Message::raw("test.größe", b"\0\xff 9007199254740993".as_slice()))
        .with_key("日本 \"x\"")
        .with_header("note", "é\\")
        .with_content_type("application/octet-stream");
    message.metadata_mut().source = "elsewhere".to_owned();
    world.publish([message.clone()]).await;
    world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    let mut arrived = broker.arrived.lock().pop().unwrap();
    arrived.metadata_mut().attributes.remove("traceparent");
    assert_eq!(arrived, message);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mistake_is_refused_by_name_and_nothing_is_stored() {
    let world = World::new().await;
    let (outbox, mut conn) = (&world.outbox, world.connect().await);
    let outside = outbox.publish(&mut conn, step("k", 0)).await.unwrap_err();
    assert!(outside.to_string().contains("not in a transaction"), "{outside}");
    let refusals = conn.transaction(async |conn| {
        let large =
            [Message::raw("test.small", "1"), Message::raw("test.large", vec![0; 1_000_000])];
        let nul = Envelope::new(step("k", 0)).with_header("note", "a\0b");
        let refusals = [
            outbox.publish_all(conn, large).await.unwrap_err(),
            outbox.publish(conn, nul).await.unwrap_err(),
        ];
        Ok::<_, WriteError>(refusals)
    });
    let [large, nul] = refusals.await.unwrap();
    assert!(
        large.to_string().contains("test.large")
            && large.to_string().contains("the limit is 950000"),
        "{large}"
    );
    assert_eq!((nul.kind(), nul.is_transient()), (ErrorKind::Invalid, false));
    let small = outbox.clone().max_message_bytes(2000).bus();
    let message = || Message::raw("test.small", "1");
    let many = (0..129).fold(message(), |many, n| many.with_header(&format!("h{n}"), "1"));
    for (message, reason) in [
        (message().with_payload(vec![0; 2000]), "the limit is 2000"),
        (many, "more than 128 headers"),
        (message().with_header("long", "x".repeat(20_000)), "16384"),
    ] {
        let error = small.publish(message).await.unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    assert_eq!(world.rows("outbox").await, 0);
    outbox.clone().allow_outside_transaction().publish(&mut conn, step("k", 0)).await.unwrap();
    assert_eq!(world.rows("outbox").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_adds_headers_hides_fields_or_refuses_before_anything_is_stored() {
    let (world, broker) = (World::new().await, Scripted::reliable());
    let outbox = world.outbox.clone().on_publish(|message| {
        message.tenant().ok_or("it has no tenant")?;
        Ok(message.with_header("region", "eu").mask_fields(&["card"])?.drop_fields(&["pin"])?)
    });
    let payment = || Message::raw("test.paid", r#"{"card":"4111","pin":7,"sum":5}"#);
    let refused = outbox.bus().publish(payment()).await.unwrap_err();
    assert_eq!(refused.to_string(), "could not publish test.paid: it has no tenant");
    outbox.bus().publish(payment().with_tenant("acme")).await.unwrap();
    world.outbox.relay_once(broker.clone(), &settings()).await.unwrap();
    let arrived = broker.arrived.lock().clone();
    assert_eq!((arrived.len(), arrived[0].header("region")), (1, Some("eu")));
    assert_eq!(arrived[0].payload(), r#"{"card":"***","sum":5}"#);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_process_relays_several_outboxes() {
    let (first, second, broker) = (World::new().await, World::new().await, Scripted::reliable());
    let _service = start(first.relay(broker.clone()).outbox(second.outbox.clone())).await;
    first.publish([step("first", 0)]).await;
    second.publish([step("second", 0)]).await;
    eventually("both arrive", async || broker.first_arrivals().len() == 2).await;
}
