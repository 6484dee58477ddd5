//! A small shop that runs by itself on SQLite, with failures to find and replay in the dashboard.
//!
//! One tenant's payments keep failing, and some orders have no address. Both are "fixed" for any
//! message that an operator retries or replays.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferrybox::admin::{Admin, Dashboard, health_routes};
use ferrybox::{
    AsyncSqliteConnection, BoxError, Context, Database, Envelope, Event, EventBus, EventId,
    HandlerError, Idempotent, InMemory, Inbox, Message, Outbox, RetryPolicy, Schedule, Service,
    State, Subscription,
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.order_placed", key = customer)]
struct OrderPlaced {
    order: u64,
    customer: String,
    cents: u64,
    #[event(sensitive)]
    card_number: String,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "billing.order_paid", key = order)]
struct OrderPaid {
    order: u64,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.review_due")]
struct ReviewDue {
    order: u64,
}

async fn charge(
    order: Envelope<OrderPlaced>,
    context: Context,
    outbox: State<Outbox>,
    conn: &mut AsyncSqliteConnection,
) -> Result<(), HandlerError> {
    if order.order % 97 == 2 && order.order < 200 && context.attempt() == 1 {
        return Err("the payment provider rejected this tenant's API key".into());
    }
    outbox.publish(conn, OrderPaid { order: order.order }).await?;
    outbox.publish_later(conn, Duration::from_secs(45), ReviewDue { order: order.order }).await?;
    Ok(())
}

type Refused = Arc<Mutex<HashSet<EventId>>>;

async fn ship(paid: Envelope<OrderPaid>, refused: State<Refused>) -> Result<(), HandlerError> {
    tokio::time::sleep(Duration::from_millis(5 + paid.order * 37 % 60)).await;
    if paid.order % 41 == 5 && refused.lock().is_ok_and(|mut refused| refused.insert(paid.id())) {
        return Err(HandlerError::permanent("the customer has no delivery address"));
    }
    Ok(())
}

async fn chore(message: Message) -> Result<(), HandlerError> {
    tokio::time::sleep(Duration::from_millis(
        20 + u64::from(message.id().as_uuid().as_bytes()[15]),
    ))
    .await;
    Ok(())
}

async fn take_orders(bus: Arc<dyn EventBus>) -> Result<(), ferrybox::Error> {
    for order in 1_u64.. {
        let tenant = if order % 97 == 2 || order % 24 == 2 {
            "globex"
        } else {
            ["acme", "initech"][order as usize % 2]
        };
        let customer = format!("{tenant}-{}", if tenant == "globex" { 1 } else { order % 30 });
        let placed = OrderPlaced {
            order,
            customer,
            cents: 500 + order * 731 % 9000,
            card_number: "4111 1111 1111 1111".to_owned(),
        };
        bus.publish(Envelope::new(placed).with_tenant(tenant)).await?;
        tokio::time::sleep(Duration::from_millis(60 + (order % 160).abs_diff(80) * 3)).await;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let database = Database::new(&directory.path().join("shop.sqlite").to_string_lossy())?;
    database.migrate().await?;
    let outbox = Outbox::new("shop", &database);
    let chores = Subscription::new("chores")
        .on(chore)
        .pattern("shop.review_due")
        .pattern("chores.*")
        .schedule(Schedule::new(
            "count-stock",
            "*/10 * * * * *",
            Message::raw("chores.count_stock", "{}"),
        ))
        .schedule(
            Schedule::new("daily-report", "0 7 * * MON-FRI", Message::raw("chores.report", "{}"))
                .zone("Europe/London"),
        );
    let service = Service::builder("shop", InMemory::new())
        .outbox(outbox.clone())
        .inbox(Inbox::new(&database))
        .state(Refused::default())
        .subscription(
            Subscription::new("charge-card")
                .on(Idempotent::new(charge))
                .retry(RetryPolicy::linear(Duration::from_secs(900))),
        )
        .subscribe("ship-order", Idempotent::new(ship))
        .subscription(chores)
        .start()?;
    tokio::spawn(take_orders(outbox.bus()));

    let token = ferrybox::uuid::Uuid::new_v4().simple().to_string();
    let dashboard = Dashboard::new(Admin::new(&database)).token(&token);
    let app = axum::Router::new()
        .nest("/ferrybox", dashboard.router())
        .merge(health_routes(service.monitor()));
    let listener = tokio::net::TcpListener::bind(
        std::env::var("LISTEN").as_deref().unwrap_or("127.0.0.1:3000"),
    )
    .await?;
    println!("http://{}/ferrybox?token={token}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(service.run_until(tokio::signal::ctrl_c()).await?)
}
