//! Order on NATS, with many messages of a shard in flight.

use std::ops::Range;

use async_nats::jetstream::consumer::{PullConsumer, pull};
use ferrybox::nats::Nats;
use ferrybox_tests::proxy::{Mode, Proxy};
use ferrybox_tests::servers::shared;
use ferrybox_tests::unique;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::Barrier;

use super::nats::{SERVERS, connect};
use super::*;
use crate::ms;

/// A stream of one shard.
struct Shard {
    url: String,
    stream: async_nats::jetstream::stream::Stream,
}

impl Shard {
    async fn on(server: &str) -> Self {
        let prefix = unique();
        let url = format!("{}?prefix={prefix}&shards=1&ack_wait=2", shared(server));
        transport(&url).check().await.unwrap();
        Self { stream: connect(&url).await.get_stream(prefix.to_uppercase()).await.unwrap(), url }
    }

    async fn publish(&self, numbers: Range<i64>) {
        let bus = Bus::new("test", transport(&self.url));
        for number in numbers {
            bus.publish(step("k", number)).await.unwrap();
        }
    }

    /// Makes the consumer of the subscription `x`, as another release or an operator would.
    async fn consumer(&self, max_ack_pending: i64) -> PullConsumer {
        let (durable_name, ack_wait) = (Some("x-0".to_owned()), ms(2000));
        let filter_subject = self.stream.cached_info().config.subjects[0].replace('>', "test.step");
        let config = pull::Config {
            durable_name,
            max_ack_pending,
            ack_wait,
            filter_subject,
            ..Default::default()
        };
        self.stream.create_consumer(config).await.unwrap()
    }

    async fn in_flight(&self) -> i64 {
        self.stream.consumer_info("x-0").await.unwrap().config.max_ack_pending
    }

    async fn is_settled(&self) {
        let is_settled = async || {
            let info = self.stream.consumer_info("x-0").await.unwrap();
            info.num_pending == 0 && info.num_ack_pending == 0
        };
        eventually("all is acknowledged", is_settled).await;
    }
}

async fn pull(consumer: &PullConsumer, count: usize) -> Vec<async_nats::jetstream::Message> {
    let batch = consumer.batch().max_messages(count).messages().await.unwrap();
    batch.try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_keys_of_one_shard_are_handled_at_once() {
    let (shard, together) = (Shard::on("NATS_URL").await, Arc::new(Barrier::new(8)));
    let meet = Subscription::new("x").on(async move |_: Envelope<Step>| {
        together.wait().await;
        Ok(())
    });
    let service = serve(&shard.url, meet).await;
    for key in 0..8 {
        service.bus().publish(step(key.to_string(), 0)).await.unwrap();
    }
    shard.is_settled().await;
    dead_reach(&transport(&shard.url), "x", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_dead_reader_held_comes_before_its_successors() {
    for (server, option) in SERVERS.into_iter().zip(["", "&declare=false"]) {
        let (shard, seen) = (Shard::on(server).await, Seen::default());
        shard.publish(0..20).await;
        let held = pull(&shard.consumer(100).await, 5).await;
        held[0].double_ack().await.unwrap();
        held[3].ack_with(async_nats::jetstream::AckKind::Nak(None)).await.unwrap();
        let _service = serve(&format!("{}{option}", shard.url), seen.subscription("x")).await;
        shard.is_settled().await;
        assert_eq!(firsts(&seen), Vec::from_iter(1..20));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_that_takes_some_messages_in_between_swaps_none() {
    for server in SERVERS {
        let (shard, seen) = (Shard::on(server).await, Seen::default());
        let consumer = shard.consumer(100).await;
        let _service = serve(&shard.url, seen.subscription("x")).await;
        shard.publish(0..5).await;
        seen.reach(5).await;
        let mut intruder = consumer.batch().max_messages(2).messages().await.unwrap();
        let is_waiting = async || consumer.get_info().await.unwrap().num_waiting >= 2;
        eventually("both are pulling", is_waiting).await;
        shard.publish(5..20).await;
        intruder.next().await.unwrap().unwrap();
        shard.is_settled().await;
        assert_eq!(firsts(&seen), Vec::from_iter(0..20));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_of_the_first_release_is_widened_only_when_asked() {
    for server in SERVERS {
        let (shard, seen) = (Shard::on(server).await, Seen::default());
        let consumer = shard.consumer(1).await;
        shard.publish(0..10).await;
        pull(&consumer, 1).await[0].double_ack().await.unwrap();
        let narrow = serve(&shard.url, seen.subscription("x")).await;
        seen.reach(9).await;
        assert_eq!(shard.in_flight().await, 1);

        let widening = format!("{}&in_flight=64", shard.url);
        let (wide, ()) =
            tokio::join!(serve(&widening, seen.subscription("x")), shard.publish(10..200));
        narrow.shutdown().await.unwrap();
        wide.shutdown().await.unwrap();
        let _unasked = serve(&shard.url, seen.subscription("x")).await;
        shard.is_settled().await;
        assert_eq!((shard.in_flight().await, firsts(&seen)), (64, Vec::from_iter(1..200)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn instances_that_cannot_hear_each_other_keep_order() {
    for server in SERVERS {
        let (shard, seen) = (Shard::on(server).await, Seen::default());
        let deaf = |inbox: &'static str| {
            let nats = Nats::new(&shard.url).unwrap();
            let nats = nats.connect_options(move |options| options.custom_inbox_prefix(inbox));
            start(Service::builder("test", nats).subscription(seen.subscription("x")))
        };
        let _all = tokio::join!(deaf("a"), deaf("b"), deaf("c"), shard.publish(0..300));
        shard.is_settled().await;
        assert_eq!(firsts(&seen), Vec::from_iter(0..300));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_that_cannot_keep_order_is_refused_if_it_may_not_be_changed() {
    let shard = Shard::on("NATS_URL").await;
    shard.consumer(5000).await;
    let passive = transport(&format!("{}&declare=false", shard.url));
    let service = Service::builder("test", passive).subscription(Seen::default().subscription("x"));
    let error = service.run_until(std::future::pending::<()>()).await.unwrap_err();
    assert!(error.to_string().contains("or up to 1024"), "{error}");
    let _declaring = serve(&shard.url, Seen::default().subscription("x")).await;
    assert_eq!(shard.in_flight().await, 512);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clean_stop_leaves_nothing_to_the_ack_wait() {
    for server in SERVERS {
        let (proxy, prefix, seen) = (Proxy::new().await, unique(), Seen::default());
        let url = format!("{}?prefix={prefix}&shards=1&ack_wait=3000", shared(server));
        let broker = transport(&proxy.front(&url));
        let service = Service::builder("test", broker.clone()).subscription(seen.subscription("x"));
        let service = start(service).await;
        let stream = connect(&url).await.get_stream(prefix.to_uppercase()).await.unwrap();
        let shard = Shard { url, stream };
        let info = async || shard.stream.consumer_info("x-0").await.unwrap();
        eventually("it pulls", async || info().await.num_waiting == 1).await;

        // The message is on its way while the service stops.
        proxy.set(Mode::Stall);
        shard.publish(0..1).await;
        eventually("it is sent", async || info().await.num_ack_pending == 1).await;
        let passing = async {
            // The client lets go of a subscription at its next piece of work.
            for _ in 0..5 {
                let _ = tokio::time::timeout(ms(60), broker.check()).await;
            }
            proxy.set(Mode::Pass);
        };
        tokio::join!(service.shutdown(), passing).0.unwrap();
        let _next = serve(&shard.url, seen.subscription("x")).await;
        shard.is_settled().await;
        assert_eq!(firsts(&seen), [0]);
    }
}
