//! Places an order and bills it, with sqlx. It needs PostgreSQL at `DATABASE_URL`.

use ferrybox::sqlx::{self, PgConnection, PgPool};
use ferrybox::{
    BoxError, Database, Envelope, Event, HandlerError, Idempotent, InMemory, Inbox, Outbox, Service,
};

#[derive(serde::Serialize, serde::Deserialize, Event)]
#[event(name = "shop.order_placed", key = order_id)]
struct OrderPlaced {
    order_id: i64,
}

async fn place(pool: &PgPool, outbox: &Outbox) -> sqlx::Result<i64> {
    let mut tx = pool.begin().await?;
    let insert = sqlx::query_scalar("insert into purchases default values returning id");
    let order_id = insert.fetch_one(&mut *tx).await?;
    outbox.publish(&mut tx, OrderPlaced { order_id }).await?;
    tx.commit().await?;
    Ok(order_id)
}

/// `conn` is inside the transaction that records the event as processed.
async fn bill(event: Envelope<OrderPlaced>, conn: &mut PgConnection) -> Result<(), HandlerError> {
    let update = sqlx::query("update purchases set is_billed = true where id = $1");
    update.bind(event.order_id).execute(conn).await?;
    println!("billed order {}", event.order_id);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL")?;
    let pool = PgPool::connect(&url).await?;
    let create = "create table if not exists purchases (id bigserial, is_billed boolean)";
    sqlx::query(create).execute(&pool).await?;
    let database = Database::from_pool(pool.clone())?;
    database.migrate().await?;

    let outbox = Outbox::new("shop", &database);
    println!("placed order {}", place(&pool, &outbox).await?);

    Service::builder("shop", InMemory::new())
        .outbox(outbox)
        .inbox(Inbox::new(&database))
        .subscribe("bill", Idempotent::new(bill))
        .run_until(tokio::signal::ctrl_c())
        .await?;
    Ok(())
}
