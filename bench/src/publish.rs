//! What publishing adds to a business transaction, against an outbox insert written by hand.

use std::time::Instant;

use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use ferrybox::{BoxError, Event, InMemory, Outbox, Service};
use tokio::task::JoinSet;
use uuid::Uuid;

use crate::figures::Figures;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced, insert_invoice};
use crate::stage::{self, Stage, connect, per_second};
use crate::tally::{Tally, count};

/// It divides the number of keys, so that each key has one writer.
const WRITERS: u64 = 8;

diesel::table! {
    bench.own_outbox (seq) {
        seq -> BigInt,
        id -> Uuid,
        event_type -> Text,
        key -> Text,
        tenant -> Text,
        payload -> Binary,
    }
}

const CREATE_OWN_OUTBOX: &str = "create table @own_outbox (
    seq bigint generated always as identity primary key, id uuid not null, event_type text not null,
    key text not null, tenant text not null, payload bytea not null, at timestamptz not null default now())";

pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let events = stage.size.events / 10;
    for _ in 0..stage.size.rounds {
        stage.reset().await?;
        stage::run(CREATE_OWN_OUTBOX).await?;
        let by_hand = write(None, events).await?;
        stage::expect_rows("own_outbox", events).await?;
        let relay_off = write(Some(&stage.outbox), events).await?;
        stage::expect_rows("outbox", events).await?;

        stage::run("truncate @outbox").await?;
        let tally = Tally::new(KEYS);
        let service = Service::builder("shop", InMemory::new()).outbox(Outbox::new("shop", &stage.database));
        let service = service.state(tally.clone()).subscribe("count", count).start()?;
        service.ready().await?;
        let relay_on = write(Some(&stage.outbox), events).await?;
        tally.expect(events).await?;
        service.shutdown().await?;

        figures.add("insert_per_second", by_hand);
        figures.add("publish_per_second", relay_off);
        figures.add("publish_vs_insert", relay_off / by_hand);
        figures.add("publish_relay_on_vs_insert", relay_on / by_hand);
    }
    Ok(())
}

/// Returns the transactions committed each second.
async fn write(outbox: Option<&Outbox>, events: u64) -> Result<f64, BoxError> {
    stage::run(CREATE_INVOICES).await?;
    let connections = futures_util::future::try_join_all((0..WRITERS).map(|_| connect())).await?;
    let (mut writers, started) = (JoinSet::new(), Instant::now());
    for (first, mut conn) in (0..).zip(connections) {
        let outbox = outbox.cloned();
        writers.spawn(async move {
            for number in (first..events).step_by(WRITERS as usize) {
                conn.transaction(async |conn| place(conn, outbox.as_ref(), number).await).await?;
            }
            Ok::<(), BoxError>(())
        });
    }
    writers.join_all().await.into_iter().collect::<Result<(), _>>()?;
    Ok(per_second(events, started))
}

async fn place(conn: &mut AsyncPgConnection, outbox: Option<&Outbox>, number: u64) -> Result<(), BoxError> {
    let order = OrderPlaced::new(number);
    insert_invoice(conn, &order).await?;
    if let Some(outbox) = outbox {
        outbox.publish(conn, order.enveloped()).await?;
        return Ok(());
    }
    let values = (
        own_outbox::id.eq(Uuid::now_v7()),
        own_outbox::event_type.eq(OrderPlaced::NAME),
        own_outbox::key.eq(&order.customer),
        own_outbox::tenant.eq("acme"),
        own_outbox::payload.eq(serde_json::to_vec(&order)?),
    );
    diesel::insert_into(own_outbox::table).values(values).execute(conn).await?;
    Ok(())
}
