//! What `Idempotent` costs, against an inbox insert written by hand. No broker takes part.

use std::sync::Arc;
use std::time::Instant;

use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use ferrybox::{
    BoxError, Envelope, EventBus, HandlerError, Idempotent, InMemory, Inbox, IntoMessage, Message,
    Service, State,
};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::figures::Figures;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced, insert_invoice};
use crate::stage::{self, Stage, connect, per_second};
use crate::tally::Tally;

/// The default concurrency of a subscription.
pub(crate) const TASKS: usize = 16;

diesel::table! {
    bench.own_inbox (id, handler) {
        id -> Uuid,
        handler -> Text,
    }
}

pub(crate) const CREATE_OWN_INBOX: &str = "create table @own_inbox (
    id uuid, handler text, at timestamptz not null default now(), primary key (id, handler))";

pub(crate) async fn bill(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    insert_invoice(conn, &order).await?;
    tally.note(order.number);
    Ok(())
}

/// The contestants take short turns on connections that stay open. The first turn is not counted.
pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    stage::run(&format!("{CREATE_INVOICES}; {CREATE_OWN_INBOX}")).await?;
    let (turns, events, tally) = (stage.size.turns, stage.size.events / 40, Tally::new(KEYS));
    let mut connections = try_join_all((0..TASKS).map(|_| connect())).await?;
    let service = || {
        Service::builder("billing", InMemory::new())
            .inbox(Inbox::new(&stage.database))
            .state(tally.clone())
    };
    let alone = service().subscribe("bill", Idempotent::new(bill)).start()?;
    let shared = service().subscribe("bill", Idempotent::new(bill).share_commits()).start()?;
    tokio::try_join!(alone.ready(), shared.ready())?;

    let next = || {
        let order = |number| OrderPlaced::new(number).enveloped().into_message();
        (tally.arrived()..tally.arrived() + events).map(order).collect::<Result<Vec<_>, _>>()
    };
    for turn in 0..=turns {
        let bare = by_hand(&mut connections, next()?, &tally).await?;
        let ours = through(&alone, next()?, &tally).await?;
        let sharing = through(&shared, next()?, &tally).await?;
        if turn > 0 {
            figures.add("handle_bare_per_second", bare);
            figures.add("handle_per_second", ours);
            figures.add("handle_vs_bare", ours / bare);
            figures.add("handle_shared_per_second", sharing);
        }
    }
    tokio::try_join!(alone.shutdown(), shared.shutdown())?;
    stage::expect_rows("invoices", 3 * events * (turns + 1)).await
}

async fn through(
    service: &Service,
    messages: Vec<Message>,
    tally: &Tally,
) -> Result<f64, BoxError> {
    let (events, before, started) = (messages.len() as u64, tally.arrived(), Instant::now());
    let outcomes = service.bus().publish_messages(messages).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
    tally.expect(before + events).await?;
    Ok(per_second(events, started))
}

async fn by_hand(
    connections: &mut Vec<AsyncPgConnection>,
    messages: Vec<Message>,
    tally: &Tally,
) -> Result<f64, BoxError> {
    let (events, mut tasks, started) = (messages.len() as u64, JoinSet::new(), Instant::now());
    let messages = Arc::new(Mutex::new(messages.into_iter()));
    for mut conn in connections.drain(..) {
        let (messages, tally) = (messages.clone(), tally.clone());
        tasks.spawn(async move {
            let next = || messages.lock().next();
            while let Some(message) = next() {
                conn.transaction(async |conn| bill_once(conn, &message, &tally).await).await?;
            }
            Ok::<_, BoxError>(conn)
        });
    }
    *connections = tasks.join_all().await.into_iter().collect::<Result<_, _>>()?;
    Ok(per_second(events, started))
}

async fn bill_once(
    conn: &mut AsyncPgConnection,
    message: &Message,
    tally: &Tally,
) -> Result<(), BoxError> {
    let row = (own_inbox::id.eq(message.id().as_uuid()), own_inbox::handler.eq("bill"));
    let insert = diesel::insert_into(own_inbox::table).values(row).on_conflict_do_nothing();
    if insert.execute(conn).await? == 1 {
        let order: OrderPlaced = serde_json::from_slice(message.payload())?;
        insert_invoice(conn, &order).await?;
        tally.note(order.number);
    }
    Ok(())
}
