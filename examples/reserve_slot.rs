//! Commands with replies: reserves slots, and compensates when a request times out.

use std::time::Duration;

use diesel::{ExpressionMethods, QueryDsl};
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{
    AsyncSqliteConnection, BoxError, Database, Envelope, ErrorKind, Event, EventBus, HandlerError,
    Idempotent, InMemory, Inbox, Outbox, Service, State, Subscription,
};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

mod schema {
    diesel::table! {
        reservations (slot) {
            slot -> Text,
            booking -> Integer,
        }
    }
}
use schema::reservations;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "calendar.reserve_slot", key = slot, reply = SlotReserved)]
struct ReserveSlot {
    slot: String,
    booking: i32,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "calendar.slot_reserved")]
struct SlotReserved {
    slot: String,
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "calendar.release_slot", key = slot, command)]
struct ReleaseSlot {
    slot: String,
    booking: i32,
}

async fn reserve(
    command: Envelope<ReserveSlot>,
    conn: &mut AsyncSqliteConnection,
) -> Result<SlotReserved, HandlerError> {
    let ReserveSlot { slot, booking } = command.into_event();
    if slot == "17:00" {
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    let row = (reservations::slot.eq(&slot), reservations::booking.eq(booking));
    match diesel::insert_or_ignore_into(reservations::table).values(row).execute(conn).await? {
        0 => Err(HandlerError::refused(format!("{slot} is taken"))),
        _ => Ok(SlotReserved { slot }),
    }
}

type Released = State<mpsc::UnboundedSender<i32>>;

async fn release(
    command: Envelope<ReleaseSlot>,
    released: Released,
    conn: &mut AsyncSqliteConnection,
) -> Result<(), HandlerError> {
    diesel::delete(reservations::table.filter(reservations::booking.eq(command.booking)))
        .execute(conn)
        .await?;
    Ok(released.send(command.booking)?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("calendar.sqlite").to_string_lossy().into_owned();
    let database = Database::new(&path)?;
    database.migrate().await?;
    let tables = "create table reservations (slot text primary key, booking integer not null)";
    AsyncSqliteConnection::establish(&path).await?.batch_execute(tables).await?;
    let (outbox, (released, mut releases)) =
        (Outbox::new("calendar", &database), mpsc::unbounded_channel::<i32>());
    let service = Service::builder("calendar", InMemory::new())
        .outbox(outbox.clone())
        .inbox(Inbox::new(&database))
        .state(released)
        // One subscription keeps one order for each slot, so a release cannot overtake its reservation.
        .subscription(
            Subscription::new("slots").on(Idempotent::new(reserve)).on(Idempotent::new(release)),
        )
        .start()?;
    service.ready().await?;

    let bus = service.bus().timeout(Duration::from_secs(2));
    for (booking, slot) in (1..).zip(["09:00", "09:00", "17:00"]) {
        match bus.request(ReserveSlot { slot: slot.to_owned(), booking }).await {
            Ok(reply) => println!("booking {booking} has {}", reply.slot),
            // The command may still take effect, so the compensation goes through the outbox.
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                println!("booking {booking} timed out, and compensates");
                outbox.bus().publish(ReleaseSlot { slot: slot.to_owned(), booking }).await?;
            }
            Err(error) => println!("booking {booking} was refused: {}", error.reason()),
        }
    }
    println!("released the slot of booking {}", releases.recv().await.unwrap_or_default());
    Ok(service.shutdown().await?)
}
