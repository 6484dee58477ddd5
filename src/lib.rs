//! Integration events for Diesel: written in your transaction, delivered in order per key, and
//! handled once.
//!
//! 1. Derive [`Event`] for what happened.
//! 2. Write it with [`Outbox::publish`], inside your own transaction on a [`Database`].
//! 3. Run a [`Service`], which relays the outbox to a [`Transport`] and feeds each [`Subscription`].
//! 4. Wrap handlers in [`Idempotent`], and give the service an [`Inbox`].
//!
//! The README has a whole program, and the `docs` folder beside it is the manual.

mod from_url;

pub use ferrybox_core::*;
pub use from_url::transport_from_url;

#[cfg(feature = "sqlite")]
pub use ferrybox_diesel::AsyncSqliteConnection;
pub use ferrybox_diesel::{Connection, Database, DatabaseBuilder, Dialect, Pool, WriteError};
pub use ferrybox_diesel::{diesel, diesel_async};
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

/// Compiles the code in the manual, which uses every feature.
#[cfg(all(doctest, feature = "admin", feature = "auto-register", feature = "deadpool"))]
#[cfg(all(feature = "kafka", feature = "nats", feature = "testing"))]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }
    pages! {
        contributing "../CONTRIBUTING.md"
        databases "../docs/databases.md"
        handling "../docs/handling.md"
        operations "../docs/operations.md"
        publishing "../docs/publishing.md"
        readme "../README.md"
        scheduling "../docs/scheduling.md"
        settings "../docs/settings.md"
        table_changes "../docs/table-changes.md"
        testing "../docs/testing.md"
        transports "../docs/transports.md"
    }
}
