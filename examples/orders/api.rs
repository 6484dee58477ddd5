//! An axum service that takes orders, on PostgreSQL. `orders_worker` ships them.
//!
//! ```sh
//! export DATABASE_URL=postgres://localhost/shop FERRYBOX_TRANSPORT=nats://localhost
//! cargo run --example orders_worker --features deadpool,nats &
//! cargo run --example orders_api --features deadpool,nats &
//! curl -X POST -H 'x-tenant: acme' localhost:3000/customers/7/orders
//! ```
//!
//! With no `FERRYBOX_TRANSPORT` there is no broker, and the two meet in their shared database.

mod shared;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::post;
use diesel::ExpressionMethods;
use diesel_async::{AsyncConnection, RunQueryDsl};
use ferrybox::{BoxError, Origin, Outbox, Service};
use shared::{OrderPlaced, Pool};

mod schema {
    diesel::table! {
        customers (name) {
            name -> Text,
            orders -> Integer,
        }
    }
}
use schema::customers;

async fn place_order(pool: &Pool, outbox: &Outbox, customer: String) -> Result<i32, BoxError> {
    let mut conn = pool.get().await?;
    conn.transaction(async |conn| {
        // This locks the customer's row, so concurrent orders are published in commit order.
        let number = diesel::insert_into(customers::table)
            .values((customers::name.eq(&customer), customers::orders.eq(1)))
            .on_conflict(customers::name)
            .do_update()
            .set(customers::orders.eq(customers::orders + 1))
            .returning(customers::orders)
            .get_result(conn)
            .await?;
        outbox.publish(conn, OrderPlaced { customer, number }).await?;
        Ok(number)
    })
    .await
}

async fn order(
    State((pool, outbox)): State<(Pool, Outbox)>,
    Path(customer): Path<String>,
) -> (StatusCode, String) {
    match place_order(&pool, &outbox, customer).await {
        Ok(number) => (StatusCode::CREATED, format!("order {number}\n")),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
    }
}

/// Everything that a request publishes gets its tenant and one correlation id.
async fn with_origin(request: Request, next: Next) -> Response {
    let tenant = request.headers().get("x-tenant").and_then(|value| value.to_str().ok());
    Origin::new().with_tenant(tenant.unwrap_or("default")).scope(next.run(request)).await
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let tables =
        "create table if not exists customers (name text primary key, orders integer not null)";
    let (pool, database, settings, transport) = shared::set_up(tables).await?;
    let outbox = Outbox::new("shop", &database);
    let service =
        Service::builder("shop", transport).settings(settings).outbox(outbox.clone()).start()?;

    let routes = Router::new().route("/customers/{customer}/orders", post(order));
    let app = routes.layer(middleware::from_fn(with_origin)).with_state((pool, outbox));
    let listener = tokio::net::TcpListener::bind(
        std::env::var("LISTEN").as_deref().unwrap_or("127.0.0.1:3000"),
    )
    .await?;
    println!("listening on {}", listener.local_addr()?);
    let serving = axum::serve(listener, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) });
    service.run_beside(serving).await
}
