//! Events, handlers and the consumer runtime of ferrybox, with no database or broker client.
//!
//! Applications use the `ferrybox` crate, which re-exports all of this. A crate that only defines
//! events can depend on this one with `default-features = false`, which leaves out Tokio and the
//! runtime.

/// A `Debug` that shows only the type's name, for types that hold closures or credentials.
#[doc(hidden)]
#[macro_export]
macro_rules! opaque_debug {
    ($($name:ident),+) => {$(
        impl ::std::fmt::Debug for $name {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

macro_rules! with_runtime {
    ($($item:item)*) => {$(#[cfg(feature = "runtime")] $item)*};
}

#[doc(hidden)]
pub mod attribute;
pub mod cloudevents;
mod codec;
mod diagnosis;
mod due;
mod envelope;
mod error;
mod event;
mod event_bus;
mod header_names;
mod identity;
mod ids;
#[cfg(feature = "diesel")]
mod ids_in_diesel;
mod json_text;
#[doc(hidden)]
pub mod limits;
mod message;
mod origin;
mod pattern;
mod redact;

#[cfg(feature = "runtime")]
mod bus;
#[cfg(feature = "runtime")]
mod calendar;
#[cfg(feature = "runtime")]
mod consumer;
#[cfg(feature = "runtime")]
mod cron;
#[cfg(feature = "runtime")]
mod duration_text;
#[cfg(feature = "runtime")]
mod handler;
#[cfg(feature = "runtime")]
mod handler_error;
#[cfg(feature = "runtime")]
mod isolation;
#[cfg(feature = "runtime")]
mod panics;
#[cfg(feature = "runtime")]
mod publisher;
#[cfg(feature = "runtime")]
mod register;
#[cfg(feature = "auto-register")]
mod registration;
#[cfg(feature = "runtime")]
mod retry;
#[cfg(feature = "runtime")]
mod running;
#[cfg(feature = "runtime")]
pub mod saga;
#[cfg(feature = "runtime")]
mod schedule;
#[cfg(feature = "runtime")]
mod service;
#[cfg(feature = "runtime")]
pub mod settings;
#[cfg(feature = "runtime")]
mod store;
#[cfg(feature = "runtime")]
mod subscription;
#[cfg(feature = "runtime")]
mod supervision;
#[cfg(feature = "runtime")]
mod telemetry;
#[cfg(feature = "runtime")]
mod tenancy;
#[cfg(feature = "runtime")]
pub mod transport;
#[cfg(feature = "runtime")]
mod type_map;

pub use codec::{Codec, Json};
pub use diagnosis::{Diagnosis, Finding};
pub use due::Due;
pub use envelope::Envelope;
pub use error::{BoxError, Error, ErrorKind};
pub use event::{Command, Event, Failed, FailureKind, IntoMessage, Refusable};
pub use event_bus::EventBus;
pub use ferrybox_macros::Event;
#[cfg(feature = "auto-register")]
pub use ferrybox_macros::handler;
pub use ids::{CorrelationId, EventId, TenantId};
pub use message::Message;
pub use origin::Origin;
pub use pattern::Pattern;
pub use {bytes, jiff, serde, uuid};
#[cfg(feature = "opentelemetry")]
pub use {opentelemetry, tracing_opentelemetry};

with_runtime! {
    pub use bus::Bus;
    pub use calendar::Calendar;
    pub use cron::Cron;
    pub use handler::{
        AnyError, CommandHandler, Context, Handler, HandlerLayer, HandlerService, Idempotent, IntoHandler,
        Invocation, Method, State, TransactionalCommandHandler, TransactionalHandler, any_error,
        method,
    };
    pub use handler_error::HandlerError;
    pub use isolation::Isolation;
    pub use retry::RetryPolicy;
    pub use schedule::{Missed, Schedule};
    pub use service::{Monitor, Service, ServiceBuilder};
    pub use settings::Settings;
    pub use subscription::Subscription;
    pub use supervision::{
        BatchReport, FailureReport, HandledBatch, Health, LoopHealth, LoopState, Report,
        SubscriptionHealth,
    };
    pub use tenancy::{Breaker, Limit, TenantScope};
    pub use transport::{DeadLetter, Transport};
    pub use tower;
}

/// What the other ferrybox crates and macros build on. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use ferrybox_macros::manual_page;
    #[cfg(feature = "auto-register")]
    pub use inventory;

    pub use crate::codec::is_json;
    pub use crate::envelope::{MASK, Metadata};
    pub use crate::error::{abridged, describe, printable};
    pub use crate::event::{
        Field, KeyPart, Nested, NotNested, Notice, PlainKeyPart, Sensitive, join_key,
    };
    pub use crate::identity::Fingerprint;
    pub use crate::json_text::{escape_controls, reformat_json};
    pub use crate::redact::Secrets;
    #[cfg(feature = "auto-register")]
    pub use crate::registration::{Marked, Recurring};

    with_runtime! {
        pub use crate::duration_text::LONGEST_WAIT;
        pub use crate::handler::{EventType, method_of_state};
        pub use crate::handler_error::causes;
        pub use crate::publisher::Publisher;
        pub use crate::register::{HandledType, Handles, Register};
        pub use crate::running::{Call, RunningSubscription, Signals};
        pub use crate::schedule::CheckedSchedule;
        pub use crate::store::*;
        pub use crate::supervision::{Backoff, LoopHandle, Observer, Stage, Supervisor};
        pub use crate::telemetry::{Activity, Backlog, Calls, Latencies, Metrics, end_send, send_span};
        pub use crate::tenancy::ScopePart;
        pub use crate::type_map::{TypeMap, TypeName};
    }
}
