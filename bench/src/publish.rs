//! What publishing adds to a business transaction, against an outbox insert written by hand.

use std::ops::Range;
use std::time::Instant;

use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use ferrybox::{BoxError, Event, InMemory, Outbox, Service};
use futures_util::future::try_join_all;
use tokio::task::JoinSet;
use uuid::Uuid;

use crate::figures::Figures;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced, insert_invoice};
use crate::stage::{self, Stage, connect, per_second};
use crate::tally::{Tally, count};

/// It divides the number of keys, so that each key has one writer.
const WRITERS: u64 = 8;
/// Where the numbers of the hand-written side start.
const BY_HAND: u64 = 1 << 40;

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

/// The contestants take short turns on connections that stay open. The first turn is not counted.
pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    stage::run(&format!("{CREATE_INVOICES}; {CREATE_OWN_OUTBOX}")).await?;
    let mut connections = try_join_all((0..WRITERS).map(|_| connect())).await?;
    let (turns, events, tally) = (stage.size.turns, stage.size.events / 40, Tally::new(KEYS));
    let relay =
        Service::builder("shop", InMemory::new()).outbox(Outbox::new("shop", &stage.database));
    let mut relay = Some(relay.state(tally.clone()).subscribe("count", count));
    let (mut service, mut published) = (None, 0);
    for name in ["publish", "publish_relay_on"] {
        for turn in 0..=turns {
            let numbers = published..published + events;
            let others = BY_HAND + numbers.start..BY_HAND + numbers.end;
            let by_hand = write(&mut connections, None, others).await?;
            let ours = write(&mut connections, Some(&stage.outbox), numbers).await?;
            published += events;
            if service.is_some() {
                tally.expect(published).await?;
            }
            if turn > 0 {
                figures.add("insert_per_second", by_hand);
                figures.add(format!("{name}_per_second"), ours);
                figures.add(format!("{name}_vs_insert"), ours / by_hand);
            }
        }
        if let Some(relay) = relay.take() {
            service = Some(relay.start()?);
            tally.expect(published).await?;
        }
    }
    stage::expect_rows("own_outbox", published).await
}

/// Returns the transactions committed each second.
async fn write(
    connections: &mut Vec<AsyncPgConnection>,
    outbox: Option<&Outbox>,
    numbers: Range<u64>,
) -> Result<f64, BoxError> {
    let (mut writers, started) = (JoinSet::new(), Instant::now());
    for (own, mut conn) in (0..).zip(connections.drain(..)) {
        let (outbox, numbers) = (outbox.cloned(), numbers.clone());
        writers.spawn(async move {
            for number in numbers.filter(|number| number % WRITERS == own) {
                conn.transaction(async |conn| place(conn, outbox.as_ref(), number).await).await?;
            }
            Ok::<_, BoxError>(conn)
        });
    }
    *connections = writers.join_all().await.into_iter().collect::<Result<_, _>>()?;
    Ok(per_second(numbers.end - numbers.start, started))
}

async fn place(
    conn: &mut AsyncPgConnection,
    outbox: Option<&Outbox>,
    number: u64,
) -> Result<(), BoxError> {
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
