//! A broker that has missed its heartbeats to the controller is fenced, and left out of the list of
//! brokers. It still answers, so with all of them fenced a client gets an empty list.

use std::sync::atomic::AtomicUsize;

use ferrybox_tests::proxy::Proxy;
use ferrybox_tests::servers::Private;
use futures_util::future::join_all;

use super::*;

/// An answer about metadata has its length, correlation id, tags and throttle time before the list.
const LIST_AT: usize = 4 + 4 + 1 + 4;
/// One entry, with the id 1 and this host.
const START_OF_LIST: &[u8] = b"\x02\0\0\0\x01\x0a127.0.0.1";
/// With its port, rack and tags.
const LIST_LENGTH: usize = START_OF_LIST.len() + 4 + 1 + 1;
const EMPTY_LIST: u8 = 1;
const CLIENTS: usize = 48;

static LISTS_EMPTIED: AtomicUsize = AtomicUsize::new(0);

fn list_no_brokers(piece: &mut Vec<u8>) {
    let is_list = |bytes: &[u8]| bytes.starts_with(START_OF_LIST);
    while let Some(found) = piece.windows(LIST_LENGTH).skip(LIST_AT).position(is_list) {
        let length = u32::from_be_bytes(piece[found..found + 4].try_into().unwrap());
        let shorter = length - (LIST_LENGTH as u32 - 1);
        piece[found..found + 4].copy_from_slice(&shorter.to_be_bytes());
        piece.splice(found + LIST_AT..found + LIST_AT + LIST_LENGTH, [EMPTY_LIST]);
        LISTS_EMPTIED.fetch_add(1, SeqCst);
    }
}

/// librdkafka mostly starts over by itself, as its threads happen to run. So there are many clients.
#[tokio::test(flavor = "multi_thread")]
async fn a_broker_that_listed_no_brokers_is_found_again() {
    let proxy = Proxy::new().await;
    let private = Private::start(&["kafka"], &[("ADVERTISED_PORT", proxy.port().to_string())]);
    let url = proxy.front(private.get("KAFKA_URL"));
    let clients: Vec<_> = (0..CLIENTS).map(|_| transport(&url)).collect();
    let spec = SubscriptionSpec::new("x", Vec::new());
    let ask = async |client: &Arc<dyn Transport>| {
        eventually("it is answered", async || client.backlog(&spec).await.is_ok()).await;
    };
    let all_ask = || join_all(clients.iter().map(&ask));
    all_ask().await;

    proxy.rewrite_answers(Some(list_no_brokers));
    eventually("they are told of no brokers", async || {
        join_all(clients.iter().map(|client| client.backlog(&spec))).await;
        LISTS_EMPTIED.load(SeqCst) >= CLIENTS
    })
    .await;
    proxy.rewrite_answers(None);
    all_ask().await;

    let seen = Seen::default();
    let builder = Service::builder("test", clients[0].clone());
    let _service = start(builder.subscription(seen.subscription("x"))).await;
    for client in clients {
        let bus = Bus::new("test", client);
        eventually("it can send", async || bus.publish(step("k", 0)).await.is_ok()).await;
    }
    seen.reach(CLIENTS).await;
}
