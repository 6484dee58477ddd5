//! Works off messages that wait in the inbox, with shared commits.

use std::time::{Duration, Instant};

use diesel_async::AsyncConnection;
use ferrybox::{BoxError, Envelope, Idempotent, Subscription};

use crate::handle::bill;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced};
use crate::stage::{self, Stage, connect};
use crate::tally::Tally;

fn billing() -> Subscription {
    Subscription::new("bill").on(Idempotent::new(bill).share_commits())
}

/// Returns the events handled each second.
pub(crate) async fn on_usual_keys(stage: &Stage) -> Result<f64, BoxError> {
    work_off(stage, billing(), KEYS, |number| OrderPlaced::new(number).enveloped()).await
}

/// The same with fair shares, where every event is another tenant's.
pub(crate) async fn of_many_tenants(stage: &Stage) -> Result<f64, BoxError> {
    let order = |n| Envelope::new(OrderPlaced::new(n)).with_tenant(format!("tenant-{n}"));
    work_off(stage, billing().fair().order_within_tenant(), backlog(stage), order).await
}

fn backlog(stage: &Stage) -> u64 {
    stage.size.rows as u64 / 10
}

async fn work_off(
    stage: &Stage,
    subscription: Subscription,
    keys: u64,
    order: fn(u64) -> Envelope<OrderPlaced>,
) -> Result<f64, BoxError> {
    stage.reset().await?;
    stage::run(CREATE_INVOICES).await?;
    let (count, tally) = (backlog(stage), Tally::new(keys));
    let start = || stage.service().state(tally.clone()).subscription(subscription.clone()).start();
    let registered = start()?;
    registered.ready().await?;
    registered.shutdown().await?;

    // With the subscription away, the relay stores its messages.
    let (relay, orders) = (stage.service().start()?, (0..count).map(order));
    connect().await?.transaction(async |conn| stage.outbox.publish_all(conn, orders).await).await?;
    while stage::number("select count(*) from @waiting").await? < count {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    relay.shutdown().await?;

    let (started, service) = (Instant::now(), start()?);
    tally.expect(count).await?;
    let rate = stage::per_second(count, started);
    service.shutdown().await?;
    stage::expect_rows("invoices", count).await.map(|()| rate)
}
