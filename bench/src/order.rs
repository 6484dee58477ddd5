//! The event that is measured: an order of about 256 bytes of JSON, with eight headers.

use ferrybox::{Envelope, Event};
use serde::{Deserialize, Serialize};

/// The keys that events are spread over. Event `n` has the key `n % KEYS`.
pub(crate) const KEYS: u64 = 10_000;

#[derive(Serialize, Deserialize, Event)]
#[event(name = "shop.order_placed", key = customer)]
pub(crate) struct OrderPlaced {
    pub(crate) number: u64,
    pub(crate) customer: String,
    pub(crate) total_cents: i64,
    currency: String,
    ship_to: String,
    lines: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    sku: String,
    quantity: u64,
    cents: u64,
}

impl OrderPlaced {
    pub(crate) fn new(number: u64) -> Self {
        Self::with_lines(number, 3)
    }

    /// Each line adds 43 bytes.
    pub(crate) fn with_lines(number: u64, lines: u64) -> Self {
        let line = |index: u64| {
            let mixed = (number * 31 + index).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24;
            let sku = format!("P{:05}", mixed % 99_991);
            Line { sku, quantity: 1 + mixed % 7, cents: 1000 + mixed % 8999 }
        };
        let lines: Vec<_> = (0..lines).map(line).collect();
        Self {
            number,
            customer: format!("customer-{:04}", number % KEYS),
            total_cents: lines.iter().map(|line| line.quantity * line.cents).sum::<u64>() as i64,
            currency: "EUR".to_owned(),
            ship_to: format!("{} Harbour Road, Cork", 1 + number % 997),
            lines,
        }
    }

    pub(crate) fn enveloped(self) -> Envelope<Self> {
        Envelope::new(self).with_tenant("acme")
    }
}

diesel::table! {
    /// The application's own table, which publishers and handlers insert into.
    bench.invoices (number) {
        number -> BigInt,
        customer -> Text,
        total_cents -> BigInt,
    }
}

pub(crate) const CREATE_INVOICES: &str = "drop table if exists @invoices;
    create table @invoices (number bigint primary key, customer text not null, total_cents bigint not null)";

pub(crate) async fn insert_invoice(
    conn: &mut diesel_async::AsyncPgConnection,
    order: &OrderPlaced,
) -> diesel::QueryResult<()> {
    use diesel::ExpressionMethods;
    use diesel_async::RunQueryDsl;
    let values = (
        invoices::number.eq(order.number as i64),
        invoices::customer.eq(&order.customer),
        invoices::total_cents.eq(order.total_cents),
    );
    diesel::insert_into(invoices::table).values(values).execute(conn).await.map(drop)
}
