//! One tenant floods a handler of 100 ms, and a hundred others send an event a second between them.

use std::sync::Arc;
use std::time::Duration;

use diesel_async::{AsyncConnection, AsyncPgConnection};
use ferrybox::{
    BoxError, Envelope, HandlerError, Idempotent, Inbox, Service, State, Subscription,
    transport_from_url,
};
use jiff::Timestamp;
use parking_lot::Mutex;

use crate::brokers::fresh_url;
use crate::figures::{Figures, quantile};
use crate::order::{CREATE_INVOICES, OrderPlaced, insert_invoice};
use crate::stage::{self, Stage, connect, until};

const FLOODER: &str = "flood";
const QUIET_TENANTS: u64 = 100;
const HANDLING: Duration = Duration::from_millis(100);
/// By the default 16 slots.
const HANDLED_A_SECOND: u64 = 160;

/// The milliseconds from each quiet event's creation to its handler.
type Waits = Arc<Mutex<Vec<f64>>>;

async fn slow_bill(
    order: Envelope<OrderPlaced>,
    waits: State<Waits>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    if order.tenant().is_some_and(|tenant| tenant.as_str() != FLOODER) {
        waits.lock().push(Timestamp::now().duration_since(order.time()).as_millis_f64());
    }
    tokio::time::sleep(HANDLING).await;
    Ok(insert_invoice(conn, &order).await?)
}

struct Scene<'a> {
    stage: &'a Stage,
    conn: AsyncPgConnection,
    waits: Waits,
    published: u64,
    service: Service,
}

impl<'a> Scene<'a> {
    async fn start(stage: &'a Stage, transport: &str) -> Result<Self, BoxError> {
        stage.reset().await?;
        stage::run(CREATE_INVOICES).await?;
        let (waits, billing) =
            (Waits::default(), Subscription::new("bill").on(Idempotent::new(slow_bill)));
        let service = Service::builder("shop", transport_from_url(&fresh_url(transport)?)?)
            .outbox(stage.outbox.clone())
            .inbox(Inbox::new(&stage.database))
            .state(waits.clone())
            .subscription(billing.fair().order_within_tenant())
            .start()?;
        service.ready().await?;
        let mut scene = Self { stage, conn: connect().await?, waits, published: 0, service };
        // A broker may take a moment more to hand out its shards.
        scene.watch(1).await?;
        Ok(scene)
    }

    async fn publish(&mut self, tenant: &str, count: u64) -> Result<(), BoxError> {
        let numbers = self.published..self.published + count;
        self.published += count;
        let orders = numbers.map(|n| Envelope::new(OrderPlaced::new(n)).with_tenant(tenant));
        let outbox = &self.stage.outbox;
        self.conn.transaction(async |conn| outbox.publish_all(conn, orders).await).await?;
        Ok(())
    }

    /// Sends a quiet event now and after each second, and gives their waits.
    async fn watch(&mut self, count: u64) -> Result<Vec<f64>, BoxError> {
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        for _ in 0..count {
            seconds.tick().await;
            self.publish(&format!("quiet-{}", self.published % QUIET_TENANTS), 1).await?;
        }
        until("the quiet tenants are served", || self.waits.lock().len() as u64 >= count).await?;
        Ok(std::mem::take(&mut self.waits.lock()))
    }

    /// Floods until this many wait in the inbox, and none is on its way there.
    async fn fill_inbox(&mut self, wanted: u64) -> Result<(), BoxError> {
        let arrived = "select (select count(*) from @waiting) + (select count(*) from @invoices)";
        loop {
            while stage::number(arrived).await? < self.published {
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            match wanted.saturating_sub(stage::number("select count(*) from @waiting").await?) {
                0 => return Ok(()),
                missing => self.publish(FLOODER, missing + 1000).await?,
            }
        }
    }
}

pub(crate) async fn run(
    stage: &Stage,
    transports: &[&str],
    figures: &mut Figures,
) -> Result<(), BoxError> {
    let (size, seconds) = (stage.size, stage.size.watch.as_secs());
    let (flood, backlog) = ((size.events / 6).min(10_000), (size.rows as u64 / 10).max(100));
    let mut worst = (0.0_f64, 0.0_f64);
    for transport in transports {
        let (mut in_flood, mut in_backlog) = (Vec::new(), Vec::new());
        for round in 1..=size.rounds {
            let mut scene = Scene::start(stage, transport).await?;
            scene.publish(FLOODER, flood).await?;
            in_flood.extend(scene.watch(seconds.div_ceil(6)).await?);
            if round == size.rounds {
                scene.fill_inbox(backlog + HANDLED_A_SECOND * seconds).await?;
                in_backlog = scene.watch(seconds).await?;
            }
            scene.service.shutdown().await?;
        }
        let (in_flood, in_backlog) = (quantile(&in_flood, 0.99), quantile(&in_backlog, 0.99));
        figures.add(format!("quiet_tenant_{transport}_p99_ms"), in_flood);
        figures.add(format!("quiet_tenant_{transport}_backlog_p99_ms"), in_backlog);
        worst = (worst.0.max(in_flood), worst.1.max(in_backlog));
    }
    figures.add("quiet_tenant_p99_ms", worst.0);
    figures.add("quiet_tenant_backlog_p99_ms", worst.1);
    Ok(())
}
