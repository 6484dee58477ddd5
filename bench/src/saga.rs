//! A saga's step, against an idempotent handler that locks and updates one row and publishes one
//! event. Each has a large table of open orders. No broker or relay takes part.

use std::time::Instant;

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::{AsyncPgConnection, RunQueryDsl};
use ferrybox::saga::{Next, Saga, SagaId, SagaState, Step, Turn};
use ferrybox::{
    BoxError, Envelope, Event, EventBus, HandlerError, Idempotent, InMemory, Inbox, Outbox,
    Service, State,
};
use ferrybox_outbox_diesel::internal::Unrelayed;
use serde::{Deserialize, Serialize};

use crate::figures::Figures;
use crate::stage::{self, Stage, connect, per_second};

diesel::table! {
    bench.orders (id) {
        id -> BigInt,
        status -> Text,
        steps -> BigInt,
    }
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bench.opened")]
struct Opened(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bench.nudged", key = 0)]
struct Nudged(i64);

#[derive(Serialize, Deserialize, Event)]
#[event(name = "bench.moved", key = 0)]
struct Moved(i64);

/// Every step changes the variant, which is the dearer case: its index has the state's label.
#[derive(Serialize, Deserialize, SagaState)]
#[saga(name = "bench.order")]
enum Order {
    Even { steps: i64 },
    Odd { steps: i64 },
}

fn step(order: Order, event: Envelope<Nudged>, step: &mut Step) -> Turn<Order> {
    step.publish(Moved(event.0));
    Ok(Next::To(match order {
        Order::Even { steps } => Order::Odd { steps: steps + 1 },
        Order::Odd { steps } => Order::Even { steps: steps + 1 },
    }))
}

async fn handle(
    event: Envelope<Nudged>,
    outbox: State<Outbox>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    let order = orders::table.find(event.0);
    let steps: i64 = order.select(orders::steps).for_update().get_result(conn).await?;
    let status = if steps % 2 == 0 { "Odd" } else { "Even" };
    diesel::update(order)
        .set((orders::status.eq(status), orders::steps.eq(steps + 1)))
        .execute(conn)
        .await?;
    outbox.publish(conn, Moved(event.0)).await?;
    Ok(())
}

/// The contestants take short turns, on the same orders. The first turn is not counted.
pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let (turns, events, rows) = (stage.size.turns, stage.size.events / 40, stage.size.rows as i64);
    let service = || {
        Service::builder("shop", InMemory::new())
            .inbox(Inbox::new(&stage.database))
            .outbox(Unrelayed(stage.outbox.clone()))
    };
    let saga = Saga::new("order")
        .starts(|opened: &Envelope<Opened>| opened.0, |_, _| Ok(Next::To(Order::Even { steps: 0 })))
        .on(|nudged| nudged.0, step);
    let (saga, handler) = (
        service().saga(saga).start()?,
        service().subscribe("by-hand", Idempotent::new(handle)).start()?,
    );
    tokio::try_join!(saga.ready(), handler.ready())?;
    saga.bus().publish(Opened(0)).await?;
    fill(rows).await?;

    for turn in 0..=turns {
        // A large prime spreads them over the table.
        let numbers = turn * events..(turn + 1) * events;
        let orders: Vec<_> = numbers.map(|number| number as i64 * 104_729 % rows).collect();
        let (by_hand, ours) = (through(&handler, &orders).await?, through(&saga, &orders).await?);
        if turn > 0 {
            figures.add("saga_handler_per_second", by_hand);
            figures.add("saga_per_second", ours);
            figures.add("saga_vs_handler", ours / by_hand);
        }
    }
    tokio::try_join!(saga.shutdown(), handler.shutdown())?;
    stage::expect_rows("outbox", 2 * events * (turns + 1)).await
}

/// Copies the one instance that was started.
async fn fill(rows: i64) -> Result<(), BoxError> {
    use diesel::sql_types::{Array, BigInt, Uuid};
    const AT_ONCE: i64 = 50_000;
    let mut conn = connect().await?;
    for first in (1..rows).step_by(AT_ONCE as usize) {
        let ids: Vec<_> = (first..rows.min(first + AT_ONCE)).collect();
        let instances: Vec<_> =
            ids.iter().map(|id| SagaId::of("order", None, id).as_uuid()).collect();
        let copy = "insert into bench.sagas
            select new.instance, saga, tenant, new.id, status, since + new.id, spent_at, correlation_id,
                state_name, state_version, masked, state, notes
            from bench.sagas, unnest($1, $2) new (instance, id) where sagas.instance = $3";
        let copy =
            diesel::sql_query(copy).bind::<Array<Uuid>, _>(instances).bind::<Array<BigInt>, _>(ids);
        copy.bind::<Uuid, _>(SagaId::of("order", None, 0).as_uuid()).execute(&mut conn).await?;
    }
    stage::run(&format!(
        "create table @orders (id bigint primary key, status text not null, steps bigint not null);
         insert into @orders select n, 'Even', 0 from generate_series(0, {rows} - 1) n"
    ))
    .await?;
    stage::run("vacuum analyze @sagas, @orders").await?;
    stage::run("checkpoint").await
}

async fn through(service: &Service, orders: &[i64]) -> Result<f64, BoxError> {
    let started = Instant::now();
    let outcomes = service.bus().publish_all(orders.iter().copied().map(Nudged)).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
    Ok(per_second(orders.len() as u64, started))
}
