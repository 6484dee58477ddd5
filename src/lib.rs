#![doc = include_str!("tour.md")]

mod from_url;

pub use ferrybox_core::*;
pub use from_url::transport_from_url;

#[cfg(feature = "sqlite")]
pub use ferrybox_diesel::AsyncSqliteConnection;
#[cfg(feature = "sea-orm")]
pub use ferrybox_diesel::sea_orm;
#[cfg(feature = "sqlx")]
pub use ferrybox_diesel::sqlx;
pub use ferrybox_diesel::{Connection, Database, DatabaseBuilder, Dialect, Pool, WriteError};
pub use ferrybox_diesel::{diesel, diesel_async};
pub use ferrybox_inbox_diesel::Inbox;
pub use ferrybox_outbox_diesel::{Amendment, Change, ChangeKind, Outbox, TableChanges, TableRow};
#[cfg(feature = "amqp")]
pub use ferrybox_transport_amqp::{self as amqp, Amqp};
#[cfg(feature = "memory")]
pub use ferrybox_transport_inmemory::InMemory;
#[cfg(feature = "kafka")]
pub use ferrybox_transport_kafka::Kafka;
#[cfg(feature = "nats")]
pub use ferrybox_transport_nats::{self as nats, Nats};
#[cfg(feature = "servicebus")]
pub use ferrybox_transport_servicebus::ServiceBus;

#[doc(inline)]
pub use ferrybox_admin as admin;
#[cfg(feature = "testing")]
#[doc(inline)]
pub use ferrybox_testing as testing;

// Its code uses every feature.
#[cfg(any(
    all(doc, not(doctest)),
    all(
        doctest,
        feature = "admin",
        feature = "auto-register",
        feature = "deadpool",
        feature = "kafka",
        feature = "nats",
        feature = "sea-orm",
        feature = "testing"
    )
))]
pub mod manual;
