//! A standby that is promoted under a running relay.

use ferrybox::admin::State as Where;
use ferrybox_tests::eventually;
use ferrybox_tests::proxy::Proxy;
use ferrybox_tests::servers::Private;

use crate::postgres::store::*;
use crate::scripted::Scripted;
use crate::step;

#[tokio::test(flavor = "multi_thread")]
async fn confirmations_from_before_a_failover_delete_none_of_the_new_primarys_rows() {
    let (mut server, proxy) = (Private::start(&["postgres"], &[]), Proxy::new().await);
    let url = proxy.front(server.get("POSTGRES_URL"));
    let world = {
        let mut world = World::unmigrated().through(&url);
        world.url = url;
        world.migrated().await
    };
    let (broker, gate) = (Scripted::reliable(), tokio::sync::watch::Sender::new(false));
    let relay =
        world.relay(broker.clone().confirming_once(gate.subscribe())).configure(|settings| {
            // With its window full it reads nothing, and so sees nothing of the failover.
            (settings.relay.window, settings.relay.batch, settings.relay.listen) =
                (100, 100, false);
            (settings.relay.send_timeout, settings.lease) =
                (ferrybox_tests::PATIENCE, crate::ms(3_600_000));
        });
    let _relay = start(relay).await;
    server.start_standby(false);
    world.publish((0..100).map(|key| step(format!("lost-{key}"), 0))).await;
    eventually("the window is in flight", async || broker.count() == 100).await;

    server.promote_standby();
    proxy.front(server.get("POSTGRES_URL"));
    world.publish(rounds(100, 1)).await;
    assert_eq!(world.number("select max(seq) from @outbox").await, 100);
    gate.send_replace(true);
    world.drained().await;
    let mut arrived = broker.first_arrivals();
    arrived.retain(|key, _| !key.starts_with("lost"));
    assert_eq!((arrived, world.list(Where::Sent).await.len()), (in_order(100, 1), 100));
}
