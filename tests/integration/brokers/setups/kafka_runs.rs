//! Many events of one key that go to Kafka at once.

use std::ops::Range;

use ferrybox::{IntoMessage, Message, RetryPolicy};
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::with_option;

use super::kafka::Cluster;
use super::*;
use crate::postgres::store::World;

const LIMIT: [(&str, &str); 1] = [("max.message.bytes", "65536")];

fn steps(numbers: Range<i64>) -> Vec<Message> {
    let mut messages: Vec<_> =
        numbers.map(|number| step("k", number).into_message().unwrap()).collect();
    messages.iter_mut().for_each(|message| message.metadata_mut().source = "test".to_owned());
    messages
}

fn too_large() -> Message {
    Message::raw("test.big", vec![b'1'; 70_000]).with_key("k")
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_of_a_run_lands_behind_a_refused_message() {
    let cluster = Cluster::new();
    let topic = cluster.create("events", 1, &LIMIT).await;
    // With one message in a batch, several batches are on their way when one is refused.
    let (broker, mut length) = (transport(&with_option(&cluster.url, "batch.num.messages=1")), 0);
    for before in [0, 1, 30] {
        let run = [steps(0..before), vec![too_large()], steps(before..60)].concat();
        assert!(broker.send_run(run).await <= before as usize);
        assert_eq!(broker.send_run(steps(0..20)).await, 20);
        length += before as u64 + 20;
        assert_eq!(cluster.length(&topic), Some(length));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hot_key_waits_for_its_refused_event_and_then_goes_on() {
    let (world, cluster, seen) = (World::new().await, Cluster::new(), Seen::default());
    let topic = cluster.create("events", 1, &LIMIT).await;
    world.publish([steps(0..200), vec![too_large()], steps(200..400)].concat()).await;
    let relay = |retry: RetryPolicy| {
        start(
            world.relay(transport(&cluster.url)).configure(|settings| settings.relay.retry = retry),
        )
    };
    let patient = relay(RetryPolicy::waits([crate::ms(100)]).attempts(100_000)).await;
    let is_retried =
        async || world.number("select count(*) from @holds where attempts > 1").await > 0;
    eventually("it is refused twice", is_retried).await;
    patient.shutdown().await.unwrap();
    let _service = serve(&cluster.url, seen.subscription("x")).await;
    seen.reach(cluster.length(&topic).unwrap() as usize).await;
    assert_eq!(firsts(&seen), Vec::from_iter(0..200));

    let _impatient = relay(RetryPolicy::none()).await;
    assert_eq!(world.dead_reach(1).await.len(), 1);
    eventually("the rest has come", async || firsts(&seen).len() == 400).await;
    assert_eq!(firsts(&seen), Vec::from_iter(0..400));
}

/// The broker is behind `proxy`, which falls silent in the middle of a run until that has timed out.
pub async fn a_run_that_times_out_leaves_no_gap(url: &str, proxy: &Proxy) {
    const LENGTH: i64 = 600;
    let options = "prefix=runs&shards=1&batch.num.messages=1&message.timeout.ms=3000";
    let (url, seen) = (with_option(url, options), Seen::default());
    let broker = transport(&url);
    eventually("the broker is back", async || broker.check().await.is_ok()).await;
    eventually("it takes a run", async || broker.send_run(steps(0..1)).await == 1).await;

    proxy.stall_after(20_000);
    let mut next = 1 + broker.send_run(steps(1..LENGTH)).await as i64;
    assert!(next < LENGTH / 2, "{next}");
    proxy.set(Mode::Pass);
    while next < LENGTH {
        next += broker.send_run(steps(next..LENGTH)).await as i64;
    }
    let _service = serve(&url, seen.subscription("x")).await;
    eventually("all have come", async || firsts(&seen).len() == LENGTH as usize).await;
    assert_eq!(firsts(&seen), Vec::from_iter(0..LENGTH));
}

#[tokio::test(flavor = "multi_thread")]
async fn runs_come_to_fit_a_topic_with_a_very_small_limit() {
    let cluster = Cluster::new();
    cluster.create("events", 1, &[("max.message.bytes", "10000")]).await;
    let broker = transport(&cluster.url);
    eventually("a whole run goes", async || broker.send_run(steps(0..1000)).await == 1000).await;
}
