//! Ships the orders that `orders_api` takes: each once, and each customer's in order.

mod shared;

use diesel::ExpressionMethods;
use diesel_async::{AsyncPgConnection, RunQueryDsl};
use ferrybox::{BoxError, Envelope, HandlerError, Idempotent, Inbox, Service};
use shared::OrderPlaced;

mod schema {
    diesel::table! {
        shipments (id) {
            id -> BigInt,
            customer -> Text,
            number -> Integer,
        }
    }
}
use schema::shipments;

async fn ship(
    order: Envelope<OrderPlaced>,
    conn: &mut AsyncPgConnection,
) -> Result<(), HandlerError> {
    let shipment = (shipments::customer.eq(&order.customer), shipments::number.eq(order.number));
    diesel::insert_into(shipments::table).values(shipment).execute(conn).await?;
    tracing::info!(customer = order.customer, number = order.number, "shipped");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let tables = "create table if not exists shipments (id bigserial primary key, customer text not null, number integer not null)";
    let (_, database, settings, transport) = shared::set_up(tables).await?;
    Service::builder("shipping", transport)
        .settings(settings)
        .inbox(Inbox::new(&database))
        .subscribe("ship-order", Idempotent::new(ship))
        .on_started(|| println!("ready"))
        .run_until(tokio::signal::ctrl_c())
        .await?;
    Ok(())
}
