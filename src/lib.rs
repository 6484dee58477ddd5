//! Integration events for Diesel.

mod from_url;

pub use ferrybox_core::*;
pub use from_url::transport_from_url;

#[cfg(feature = "sqlite")]
pub use ferrybox_diesel::AsyncSqliteConnection;
pub use ferrybox_diesel::{Connection, Database, DatabaseBuilder, Dialect, Pool, WriteError};
pub use ferrybox_inbox_diesel::Inbox;
pub use ferrybox_outbox_diesel::{
    Amendment, Change, ChangeKind, Due, Outbox, TableChanges, TableRow,
};
#[cfg(feature = "amqp")]
pub use ferrybox_transport_amqp::{self as amqp, Amqp};
#[cfg(feature = "memory")]
pub use ferrybox_transport_inmemory::InMemory;
#[cfg(feature = "kafka")]
pub use ferrybox_transport_kafka::Kafka;
#[cfg(feature = "nats")]
pub use ferrybox_transport_nats::{self as nats, Nats};

#[doc(inline)]
pub use ferrybox_admin as admin;
#[cfg(feature = "testing")]
#[doc(inline)]
pub use ferrybox_testing as testing;
