//! A reminder that gets cancelled, one that does not, and a daily report. It needs no server.

use std::time::Duration;

use diesel_async::{AsyncConnection, SimpleAsyncConnection};
use ferrybox::{
    AsyncSqliteConnection, BoxError, Database, Envelope, Event, HandlerError, Idempotent, InMemory,
    Inbox, Outbox, Schedule, Service, State, Subscription,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.cart_abandoned", key = cart)]
struct CartAbandoned {
    cart: u32,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.report_due")]
struct ReportDue;

type Screen = State<mpsc::UnboundedSender<String>>;

async fn remind(event: Envelope<CartAbandoned>, screen: Screen) -> Result<(), HandlerError> {
    Ok(screen.send(format!("reminded the owner of cart {}", event.cart))?)
}

async fn report(event: Envelope<ReportDue>, screen: Screen) -> Result<(), HandlerError> {
    let (name, expression) = event
        .schedule_name()
        .zip(event.schedule_expression())
        .ok_or("it is not from a schedule")?;
    Ok(screen.send(format!("ran {name} ({expression})"))?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("shop.sqlite").to_string_lossy().into_owned();
    let database = Database::new(&path)?;
    database.migrate().await?;
    let (outbox, (screen, mut lines)) =
        (Outbox::new("shop", &database), mpsc::unbounded_channel::<String>());
    let daily = Schedule::new("daily-report", "0 7 * * *", ReportDue).zone("Europe/London");
    let service = Service::builder("shop", InMemory::new())
        .outbox(outbox.clone())
        .inbox(Inbox::new(&database))
        .state(screen)
        .subscribe("remind", Idempotent::new(remind))
        .subscription(Subscription::new("report").on(Idempotent::new(report)).schedule(daily))
        .start()?;
    service.ready().await?;

    let mut conn = AsyncSqliteConnection::establish(&path).await?;
    conn.batch_execute("pragma busy_timeout = 5000").await?;
    let reminders = [
        (Duration::from_secs(3600), CartAbandoned { cart: 1 }),
        (Duration::from_secs(1), CartAbandoned { cart: 2 }),
    ];
    let ids = conn
        .immediate_transaction(async |conn| outbox.publish_all_later(conn, reminders).await)
        .await?;
    println!(
        "cart 1 checked out, so its reminder is cancelled: {:?}",
        outbox.cancel(&mut conn, ids[0]).await?
    );
    println!("{}", lines.recv().await.unwrap_or_default());
    println!(
        "cancelling the reminder for cart 2 now: {:?}",
        outbox.cancel(&mut conn, ids[1]).await?
    );

    println!("not waiting until 07:00 for the report");
    outbox.trigger_schedule(&mut conn, "daily-report").await?;
    println!("{}", lines.recv().await.unwrap_or_default());
    Ok(service.shutdown().await?)
}
