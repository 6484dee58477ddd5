//! What `Idempotent` costs, against an inbox insert written by hand. No broker takes part.

use std::sync::Arc;
use std::time::Instant;

use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, AsyncPgConnection, RunQueryDsl};
use ferrybox::{
    BoxError, Envelope, EventBus, HandlerError, Idempotent, InMemory, Inbox, IntoMessage, Message,
    Service, State, Subscription,
};
use tokio::task::JoinSet;

use crate::figures::Figures;
use crate::order::{CREATE_INVOICES, KEYS, OrderPlaced, insert_invoice};
use crate::stage::{self, Stage, connect, per_second};
use crate::tally::Tally;

/// The default concurrency of a subscription.
const TASKS: usize = 16;

diesel::table! {
    bench.own_inbox (id, handler) {
        id -> Uuid,
        handler -> Text,
    }
}

const CREATE_OWN_INBOX: &str = "create table @own_inbox (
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

pub(crate) async fn run(stage: &Stage, figures: &mut Figures) -> Result<(), BoxError> {
    let order = |number| OrderPlaced::new(number).enveloped().into_message();
    let messages: Arc<[Message]> = (0..stage.size.events / 10).map(order).collect::<Result<_, _>>()?;
    for _ in 0..stage.size.rounds {
        let bare = by_hand(stage, &messages).await?;
        let alone = through_ferrybox(stage, &messages, Idempotent::new(bill)).await?;
        let shared = through_ferrybox(stage, &messages, Idempotent::new(bill).share_commits()).await?;
        figures.add("handle_bare_per_second", bare);
        figures.add("handle_per_second", alone);
        figures.add("handle_vs_bare", alone / bare);
        figures.add("handle_shared_per_second", shared);
    }
    Ok(())
}

/// Both contestants open their connections within the time.
async fn through_ferrybox<M>(
    stage: &Stage,
    messages: &[Message],
    handler: impl ferrybox::IntoHandler<M>,
) -> Result<f64, BoxError> {
    stage.reset().await?;
    stage::run(CREATE_INVOICES).await?;
    let (tally, events) = (Tally::new(KEYS), messages.len() as u64);
    let service = Service::builder("billing", InMemory::new())
        .inbox(Inbox::new(&stage::database()?))
        .state(tally.clone())
        .subscription(Subscription::new("bill").on(handler))
        .start()?;
    service.ready().await?;
    let started = Instant::now();
    let outcomes = service.bus().publish_messages(messages.to_vec()).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
    tally.expect(events).await?;
    let rate = per_second(events, started);
    service.shutdown().await?;
    stage::expect_rows("invoices", events).await?;
    Ok(rate)
}

async fn by_hand(stage: &Stage, messages: &Arc<[Message]>) -> Result<f64, BoxError> {
    stage.reset().await?;
    stage::run(&format!("{CREATE_INVOICES}; {CREATE_OWN_INBOX}")).await?;
    let (mut tasks, started) = (JoinSet::new(), Instant::now());
    for first in 0..TASKS {
        let messages = messages.clone();
        tasks.spawn(async move {
            let mut conn = connect().await?;
            for message in messages.iter().skip(first).step_by(TASKS) {
                conn.transaction(async |conn| bill_once(conn, message).await).await?;
            }
            Ok::<(), BoxError>(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
    let rate = per_second(messages.len() as u64, started);
    stage::expect_rows("invoices", messages.len() as u64).await?;
    Ok(rate)
}

async fn bill_once(conn: &mut AsyncPgConnection, message: &Message) -> Result<(), BoxError> {
    let row = (own_inbox::id.eq(message.id().as_uuid()), own_inbox::handler.eq("bill"));
    let insert = diesel::insert_into(own_inbox::table).values(row).on_conflict_do_nothing();
    if insert.execute(conn).await? == 1 {
        insert_invoice(conn, &serde_json::from_slice(message.payload())?).await?;
    }
    Ok(())
}
