//! Names of the CloudEvents attributes that an envelope keeps beside its fixed fields.
//!
//! They are stored and sent, so none can be renamed. Users' headers may not start with
//! [`PREFIX`], which leaves room for more.

/// The start of every name that ferrybox defines.
pub const PREFIX: &str = "ferry";

/// The payload's media type; absent for `application/json`.
pub const CONTENT_TYPE: &str = "datacontenttype";
/// The event's version; absent for version 1.
pub const VERSION: &str = "dataversion";
/// W3C trace context.
pub const TRACE_PARENT: &str = "traceparent";
/// W3C trace state.
pub const TRACE_STATE: &str = "tracestate";
/// Where to send the message. Stored, but never on the wire.
pub const DESTINATION: &str = "ferrydestination";
/// An id that was not a UUID. On the wire it takes the place of `id`.
pub const FOREIGN_ID: &str = "ferryforeignid";
/// On a waiting delivery that was set apart, the fingerprint of the event that had its id first.
pub const REUSED: &str = "ferryreused";
/// Present on a command.
pub const COMMAND: &str = "ferrycommand";
/// Present on an event that nobody needs to take.
pub const OPTIONAL: &str = "ferryoptional";
/// The type that a waiting requester listens to.
pub const REPLY_TO: &str = "ferryreplyto";
/// On a reply, why the command's handler gave up.
pub const REPLY_ERROR: &str = "ferryreplyerror";
/// The instant after which no attempt starts, in RFC 3339.
pub const EXPIRES: &str = "ferryexpires";
/// The same, in microseconds after its due time, or else after its time.
pub const LIFETIME: &str = "ferrylifetime";
/// On a command, the saga instance that sent it and waits for the answer.
pub const FROM_SAGA: &str = "ferryfromsaga";
/// On an answer or a timer, the saga instance that it is for.
pub const TO_SAGA: &str = "ferrytosaga";
/// On a waiting delivery that a saga has kept for too long, why it is dead.
pub const GIVEN_UP: &str = "ferrygivenup";
/// Sensitive payload fields, joined by commas.
pub const MASKED: &str = "ferrymasked";
/// When a delayed or recurring message was due, in RFC 3339.
pub const DUE: &str = "ferrydue";
/// The schedule that produced the message.
pub const SCHEDULE: &str = "ferryschedule";
/// That schedule's expression.
pub const CRON: &str = "ferrycron";
/// That schedule's own retry policy, as JSON.
pub const RETRY: &str = "ferryretry";
/// The one subscription that a replayed message is for.
pub const REPLAY_FOR: &str = "ferryreplayfor";
/// In memory, marks a command that has been handed to its receiver in another process.
pub const HANDED_OVER: &str = "ferryhandedover";
/// Unique to one replay, so that a broker does not drop it as a duplicate.
pub const REPLAY: &str = "ferryreplay";
/// On a broker's dead letter, the reason.
pub const DEAD_REASON: &str = "ferrydeadreason";
/// On a broker's dead letter, how many attempts were made.
pub const DEAD_ATTEMPTS: &str = "ferrydeadattempts";
/// On a broker's dead letter, where a replay must go.
pub const DEAD_ORIGIN: &str = "ferrydeadorigin";
/// On an unreadable message, the headers that it came with.
pub const RAW: &str = "ferryraw";

/// Attributes that have a field of their own in an envelope, or a fixed meaning on the wire.
pub(crate) const FIXED: [&str; 10] = [
    "specversion",
    "id",
    "type",
    "source",
    "time",
    "data",
    "tenantid",
    "correlationid",
    "causationid",
    "partitionkey",
];

/// Whether ferrybox manages this attribute, so that it is not one of the user's headers.
pub fn is_reserved(name: &str) -> bool {
    name.starts_with(PREFIX)
        || FIXED.contains(&name)
        || [CONTENT_TYPE, VERSION, TRACE_PARENT, TRACE_STATE].contains(&name)
}
