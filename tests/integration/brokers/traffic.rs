//! Messages through an outbox, a broker and an inbox, ours and other people's.

use std::io::Write;
use std::process::{Command, Stdio};

use ferrybox::admin::{Action, Filter, State as Where};
use ferrybox::{
    Bus, Envelope, EventBus, EventId, HandlerError, Idempotent, Service, State, Subscription,
};
use ferrybox_tests::servers::{Process, shared};
use serde_json::{Value, json};
use tracing::Instrument;

use super::transport;
use crate::postgres::store::*;
use crate::telemetry::{Traces, attribute};
use crate::{Step, step};

pub async fn members_join_and_leave_under_load(url: &str) {
    let world = World::new().await;
    let member =
        || start(world.node().consumer(transport(url)).subscribe("x", Idempotent::new(note)));
    let mut members = vec![member().await];
    let _relay = start(world.relay(transport(url))).await;
    for (round, batch) in rounds(40, 30).collect::<Vec<_>>().chunks(200).enumerate() {
        world.publish(batch.to_vec()).await;
        world.effects_reach(round as i64 * 200 + 20).await;
        match round {
            0 | 1 | 3 => members.push(member().await),
            2 => drop(members.remove(0)),
            _ => members.remove(0).shutdown().await.unwrap(),
        }
    }
    world.effects_reach(1200).await;
    assert_eq!(world.effects("x").await, in_order(40, 30));
}

pub async fn one_trace_id_is_seen_on_both_sides(url: &str) {
    let traces = Traces::record();
    let _consumer = start(
        Service::builder("x", transport(url)).subscribe("x", async |_: Envelope<Step>| Ok(())),
    )
    .await;
    Bus::new("web", transport(url))
        .publish(step("k", 0))
        .instrument(tracing::info_span!("request"))
        .await
        .unwrap();
    let (request, process) = (traces.span("request").await, traces.span("process test.step").await);
    assert_eq!(process.span_context.trace_id(), request.span_context.trace_id());
    assert_eq!(attribute(&process, "messaging.system"), transport(url).capabilities().system);
    let prefix = url.split("prefix=").nth(1).unwrap().split('&').next().unwrap();
    let (sent_to, read_from) = match &url[..4] {
        "amqp" => (format!("{prefix}.events"), format!("{prefix}.x")),
        "kafk" | "sb:/" => (format!("{prefix}.events"), format!("{prefix}.events")),
        _ => (prefix.to_uppercase(), prefix.to_uppercase()),
    };
    for (span, destination) in
        [(traces.span("send test.step").await, sent_to), (process, read_from)]
    {
        assert_eq!(attribute(&span, "messaging.destination.name"), destination);
        assert_eq!(attribute(&span, "cloudevents.event_type"), "test.step");
    }
}

fn peer(url: &str, command: &str) -> Process {
    let mut python = Command::new(shared("PYTHON"));
    Process::spawn(
        python.args(["foreign/peer.py", url, command]).stdin(Stdio::piped()).stdout(Stdio::piped()),
    )
}

pub async fn other_clients_read_our_events(url: &str) {
    transport(url).check().await.unwrap();
    let mut reader = peer(url, "read");
    assert_eq!(reader.line(), "ready");
    let event = Envelope::new(step("k", 7)).with_tenant("größe & co").with_header("region", "eu");
    let id = Bus::new("/rust", transport(url)).publish(event).await.unwrap();
    let read: Value = serde_json::from_str(&reader.line()).unwrap();
    let expected = json!({
        "specversion": "1.0", "id": id, "source": "/rust", "type": "test.step", "datacontenttype": "application/json",
        "tenantid": "größe & co", "partitionkey": "k", "region": "eu", "data": { "key": "k", "number": 7 },
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| assert_eq!(&read[name], value, "{name} in {read}"));
}

pub async fn we_read_other_clients_events_and_keep_their_garbage(url: &str) {
    async fn check(
        event: Envelope<Step>,
        world: State<World>,
        conn: &mut Conn,
    ) -> Result<(), HandlerError> {
        if event.key == "k" {
            assert_eq!(event.id(), EventId::derive("/python", &format!("python-{}", event.number)));
            assert_eq!((event.tenant().unwrap().as_str(), event.key()), ("größe & co", Some("k")));
        }
        world.note(conn, "x", &event).await
    }
    let world = World::new().await;
    let subscription = Subscription::new("x").on(Idempotent::new(check)).pattern("test.*");
    let strict = start(world.consumer(transport(url)).subscription(subscription.clone())).await;
    let headers = |id, event_type| json!({ "ce-specversion": "1.0", "ce-id": id, "ce-source": "/python", "ce-type": event_type });
    let plain = br#"{"key":"plain","number":9007199254740993}"#;
    let garbage: [(&[u8], Value); 7] = [
        (plain, json!({})),
        (plain, json!({})),
        (b"{\"no\":\"id\"}", headers("", "test.step")),
        (b"", headers("empty", "test.step")),
        (b"\xff\xfe\0", headers("bytes", "test.step")),
        (b"{}", headers("unknown", "test.unknown")),
        (b"{\"key\":7}", headers("shape", "test.step")),
    ];
    let mut sender = peer(url, "send");
    for (body, headers) in &garbage {
        let hex: String = body.iter().map(|byte| format!("{byte:02x}")).collect();
        writeln!(sender.0.stdin.as_mut().unwrap(), "{}", json!([hex, headers])).unwrap();
    }
    assert!(sender.0.wait().unwrap().success());
    world.effects_reach(2).await;
    assert_eq!(world.effects("x").await["k"], [0, 1]);
    let mut kept = Vec::new();
    for entry in world.dead_reach(7).await {
        kept.push(
            world.admin.show(entry.id).await.unwrap().unwrap().message.unwrap().payload().to_vec(),
        );
    }
    let mut sent: Vec<_> = garbage.iter().map(|(body, _)| body.to_vec()).collect();
    [&mut kept, &mut sent].into_iter().for_each(|bodies| bodies.sort());
    assert_eq!(kept, sent);

    // Once it is told how to read plain JSON, those replay, and two copies count as one.
    strict.shutdown().await.unwrap();
    let _lenient = start(
        world
            .consumer(transport(url))
            .subscription(subscription.plain_json("test.step", "/number")),
    )
    .await;
    assert_eq!(world.admin.apply(Action::Replay, &Filter::new(Where::Dead)).await.unwrap(), 7);
    world.drained().await;
    assert_eq!(
        (world.effects("x").await["plain"].clone(), world.rows("dead").await),
        (vec![9_007_199_254_740_993], 5)
    );
}

pub async fn a_replay_through_the_outbox_is_not_taken_for_a_duplicate(url: &str) {
    let (world, (seen, mut arrivals)) =
        (World::new().await, tokio::sync::mpsc::unbounded_channel());
    let tell = async move |event: Envelope<Step>| Ok(seen.send(event.id())?);
    let _service = start(world.relay(transport(url)).subscribe("x", tell)).await;
    world.publish([step("k", 0)]).await;
    let id = arrivals.recv().await;
    world.drained().await;
    world
        .run(
            "insert into @unrouted (at, id, time, type, source, key, correlation_id, payload)
        select at, id, time, type, source, key, correlation_id, payload from @sent",
        )
        .await;
    assert_eq!(world.admin.apply(Action::Replay, &Filter::new(Where::Unrouted)).await.unwrap(), 1);
    assert_eq!(tokio::time::timeout(ferrybox_tests::PATIENCE, arrivals.recv()).await.unwrap(), id);
}
