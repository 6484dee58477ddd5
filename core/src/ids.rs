use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Error, ErrorKind};

/// Every derived id hangs from this value, so it can never change.
const NAMESPACE: Uuid = Uuid::from_u128(0x6f1d_7c3e_52b4_4a0e_9c57_0fe2_2b0c_a1d9);

/// What makes two messages the same message.
///
/// With Diesel it can be a column: `Uuid` on PostgreSQL, or `Binary` of 16 bytes anywhere.
#[cfg_attr(
    feature = "diesel",
    derive(diesel::expression::AsExpression, diesel::deserialize::FromSqlRow)
)]
#[cfg_attr(feature = "diesel", diesel(sql_type = diesel::sql_types::Binary))]
#[cfg_attr(feature = "diesel-postgres", diesel(sql_type = diesel::sql_types::Uuid))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct EventId(pub(crate) Uuid);

impl EventId {
    /// A new id that sorts by time (UUIDv7).
    pub fn generate() -> Self {
        Self(Uuid::now_v7())
    }

    /// The id that `name` always has within `scope` (UUIDv5), so that a message issued twice for
    /// one business key counts once.
    ///
    /// ```
    /// # use ferrybox_core::EventId;
    /// assert_eq!(EventId::derive("refund", "order-7"), EventId::derive("refund", "order-7"));
    /// assert_ne!(EventId::derive("a", "bc"), EventId::derive("ab", "c"));
    /// ```
    pub fn derive(scope: &str, name: &str) -> Self {
        let scope = Uuid::new_v5(&NAMESPACE, scope.as_bytes());
        Self(Uuid::new_v5(&scope, name.as_bytes()))
    }

    /// The id as a UUID.
    pub fn as_uuid(self) -> Uuid {
        self.0
    }
}

impl From<Uuid> for EventId {
    fn from(id: Uuid) -> Self {
        Self(id)
    }
}

impl From<EventId> for Uuid {
    fn from(id: EventId) -> Self {
        id.0
    }
}

impl FromStr for EventId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse()
            .map(Self)
            .map_err(|cause| Error::new(ErrorKind::Invalid, "read an event id", cause))
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

macro_rules! text_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// With Diesel it can be a `Text` column.
        #[cfg_attr(feature = "diesel", derive(diesel::expression::AsExpression, diesel::deserialize::FromSqlRow))]
        #[cfg_attr(feature = "diesel", diesel(sql_type = diesel::sql_types::Text))]
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(String);

        impl $name {
            /// Wraps any text. Publishing refuses text that a broker could not carry unchanged.
            pub fn new(id: impl Into<String>) -> Self {
                Self(id.into())
            }

            /// The id as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(id: &str) -> Self {
                Self::new(id)
            }
        }

        impl From<String> for $name {
            fn from(id: String) -> Self {
                Self(id)
            }
        }

        impl From<Uuid> for $name {
            fn from(id: Uuid) -> Self {
                Self(id.to_string())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

text_id! {
    /// The customer or organisation that a message belongs to.
    TenantId
}

text_id! {
    /// Shared by every message that follows from one request.
    CorrelationId
}

impl TenantId {
    /// Stands for the messages that have no tenant. No message can have an empty one.
    #[doc(hidden)]
    pub fn none() -> &'static Self {
        static NONE: TenantId = TenantId(String::new());
        &NONE
    }
}

impl CorrelationId {
    /// A new, unique id.
    pub fn generate() -> Self {
        Uuid::now_v7().into()
    }
}
