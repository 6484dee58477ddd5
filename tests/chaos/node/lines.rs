//! The events. Each is a line of the ledger, and its kind is the last word of its name.

use ferrybox::{Event, TableRow};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    pub key: String,
    /// It rises within a key, and is negative if the transaction is rolled back.
    pub number: i64,
    pub stamp: i64,
}

impl TableRow for Line {
    const CHANGE_NAME: &'static str = "ledger.change";
}

impl Line {
    pub fn tenant(&self) -> String {
        format!("tenant-{}", self.key.bytes().map(usize::from).sum::<usize>() % 4)
    }

    pub fn values(&self, kind: &str) -> String {
        format!("('{kind}', '{}', {}, {})", self.key, self.number, self.stamp)
    }
}

pub fn insert(table: &str, values: &[String]) -> String {
    format!("insert into {table} (kind, name, number, stamp) values {}", values.join(", "))
}

/// An event that carries a line.
pub trait Kind: Event {
    const KIND: &'static str;

    fn line(&self) -> &Line;
}

macro_rules! kinds {
    ($($event:ident $kind:literal ($($options:tt)*))*) => {$(
        #[derive(Serialize, Deserialize, Event)]
        #[event($($options)*)]
        pub struct $event {
            pub line: Line,
        }

        impl Kind for $event {
            const KIND: &'static str = $kind;

            fn line(&self) -> &Line {
                &self.line
            }
        }
    )*};
}

kinds! {
    Entry "entry" (name = "ledger.entry")
    Extra "extra" (name = "ledger.extra")
    View "view" (name = "ledger.view")
    Mail "mail" (name = "ledger.mail")
    Doomed "doomed" (name = "ledger.doomed")
    FollowUp "follow_up" (name = "ledger.follow_up")
    Reminder "reminder" (name = "ledger.reminder")
    Order "order" (name = "ledger.order", reply = Receipt)
    Receipt "receipt" (name = "ledger.receipt")
}

#[derive(Serialize, Deserialize, Event)]
#[event(name = "ledger.tick")]
pub struct Tick;

/// Expands to the same items in a module for each database, with `Conn` as its connection.
macro_rules! on_each_database {
    ($($item:item)*) => {
        mod postgres {
            use super::*;
            type Conn = diesel_async::AsyncPgConnection;
            const IS_MYSQL: bool = false;
            $($item)*
        }

        mod sqlite {
            use super::*;
            type Conn = ferrybox::AsyncSqliteConnection;
            const IS_MYSQL: bool = false;
            $($item)*
        }

        #[cfg(feature = "mysql")]
        mod mysql {
            use super::*;
            type Conn = diesel_async::AsyncMysqlConnection;
            const IS_MYSQL: bool = true;
            $($item)*
        }
    };
}
