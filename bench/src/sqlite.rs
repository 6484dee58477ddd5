//! Publishing and handling on SQLite, over the in-memory transport.

use std::time::Instant;

use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use ferrybox::{
    AsyncSqliteConnection, BoxError, Database, Envelope, HandlerError, Idempotent, InMemory, Inbox,
    IntoHandler, Outbox, Service, State,
};

use crate::figures::Figures;
use crate::order::{KEYS, OrderPlaced};
use crate::size::Size;
use crate::stage::per_second;
use crate::tally::Tally;

diesel::table! {
    invoices (number) {
        number -> BigInt,
    }
}

async fn bill(
    order: Envelope<OrderPlaced>,
    tally: State<Tally>,
    conn: &mut AsyncSqliteConnection,
) -> Result<(), HandlerError> {
    let row = invoices::number.eq(order.number as i64);
    diesel::insert_into(invoices::table).values(row).execute(conn).await?;
    tally.note(order.number);
    Ok(())
}

pub(crate) async fn run(size: Size, figures: &mut Figures) -> Result<(), BoxError> {
    let events = size.events / 30;
    let (published, alone) = round(events, Idempotent::new(bill)).await?;
    let (_, shared) = round(events, Idempotent::new(bill).share_commits()).await?;
    figures.add("sqlite_publish_per_second", published);
    figures.add("sqlite_handle_per_second", alone);
    figures.add("sqlite_handle_shared_per_second", shared);
    Ok(())
}

/// Publishes one event in each transaction, then relays and handles them all. Returns both rates.
async fn round<M>(events: u64, handler: impl IntoHandler<M>) -> Result<(f64, f64), BoxError> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("bench.sqlite").display().to_string();
    let database = Database::new(&path)?;
    database.migrate().await?;
    let (outbox, mut conn) =
        (Outbox::new("shop", &database), AsyncSqliteConnection::establish(&path).await?);
    conn.batch_execute("create table invoices (number integer primary key)").await?;

    let started = Instant::now();
    for number in 0..events {
        let order = OrderPlaced::new(number).enveloped();
        conn.transaction(async |conn| outbox.publish(conn, order).await).await?;
    }
    let published = per_second(events, started);

    let (tally, started) = (Tally::new(KEYS), Instant::now());
    let service =
        Service::builder("shop", InMemory::new()).outbox(outbox).inbox(Inbox::new(&database));
    let service = service.state(tally.clone()).subscribe("bill", handler).start()?;
    tally.expect(events).await?;
    let handled = per_second(events, started);
    service.shutdown().await?;
    Ok((published, handled))
}
