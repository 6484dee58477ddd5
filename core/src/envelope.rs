use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::{CorrelationId, Due, EventId, TenantId, attribute, codec, header_names};

/// What stands in place of a sensitive value.
pub const MASK: &str = "***";

/// A number that travels with a message inside one process. It is neither stored nor sent, so it
/// makes no two messages differ.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Aside(pub i64);

impl PartialEq for Aside {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Everything in an envelope but its payload, for stores and transports to read and build.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// See [`Envelope::id`].
    pub id: EventId,
    /// See [`Envelope::event_type`].
    pub event_type: String,
    /// See [`Envelope::source`].
    pub source: String,
    /// See [`Envelope::time`].
    pub time: Timestamp,
    /// See [`Envelope::key`].
    pub key: Option<String>,
    /// See [`Envelope::tenant`].
    pub tenant: Option<TenantId>,
    /// See [`Envelope::correlation_id`].
    pub correlation_id: CorrelationId,
    /// See [`Envelope::causation_id`].
    pub causation_id: Option<String>,
    /// The user's headers and the attributes in [`attribute`].
    pub attributes: BTreeMap<String, String>,
    /// Which life of its outbox a relay sends it from.
    pub outbox_life: Aside,
    /// The first reserved name that the user gave as a header. Publishing reports it.
    pub(crate) reserved_header: Option<String>,
}

impl Metadata {
    /// Metadata with nothing but the given values.
    pub fn new(
        id: EventId,
        event_type: String,
        time: Timestamp,
        correlation_id: CorrelationId,
    ) -> Self {
        Self {
            id,
            event_type,
            source: String::new(),
            time,
            key: None,
            tenant: None,
            correlation_id,
            causation_id: None,
            attributes: BTreeMap::new(),
            outbox_life: Aside(0),
            reserved_header: None,
        }
    }

    /// Sets one attribute.
    pub fn set(&mut self, name: &str, value: impl Into<String>) {
        self.attributes.insert(name.to_owned(), value.into());
    }

    /// Sets the payload's media type.
    pub fn set_content_type(&mut self, content_type: &str) {
        if content_type == codec::JSON {
            self.attributes.remove(attribute::CONTENT_TYPE);
        } else {
            self.set(attribute::CONTENT_TYPE, content_type);
        }
    }
}

/// The present, to the microsecond, which is what a database keeps.
pub(crate) fn now() -> Timestamp {
    let now = Timestamp::now();
    Timestamp::from_microsecond(now.as_microsecond()).unwrap_or(now)
}

/// An event with its id, time, source, tenant, correlation id, causation id, key and headers.
///
/// It dereferences to the event. If that has sensitive fields, `Debug` leaves it out, with the key and
/// the headers.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Envelope, Event};
///
/// #[derive(serde::Serialize, serde::Deserialize, Event)]
/// #[event(name = "shop.order_placed", key = order_id)]
/// struct OrderPlaced { order_id: u64 }
///
/// let event = Envelope::new(OrderPlaced { order_id: 7 }).with_tenant("acme").with_header("x-request-id", "r1");
/// assert_eq!((event.order_id, event.key()), (7, Some("7")));
/// assert_eq!(event.header("X-Request-Id"), Some("r1"));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Envelope<T> {
    pub(crate) metadata: Arc<Metadata>,
    pub(crate) data: T,
}

impl<T> Envelope<T> {
    /// Sets the id. With one from [`EventId::derive`], a message issued twice counts once. No event of
    /// another type or tenant may have it.
    #[must_use]
    pub fn with_id(mut self, id: impl Into<EventId>) -> Self {
        let metadata = self.metadata_mut();
        metadata.id = id.into();
        metadata.attributes.remove(attribute::FOREIGN_ID);
        self
    }

    /// Sets the tenant.
    #[must_use]
    pub fn with_tenant(mut self, tenant: impl Into<TenantId>) -> Self {
        self.metadata_mut().tenant = Some(tenant.into());
        self
    }

    /// Sets the correlation id.
    #[must_use]
    pub fn with_correlation_id(mut self, id: impl Into<CorrelationId>) -> Self {
        self.metadata_mut().correlation_id = id.into();
        self
    }

    /// Sets what order is kept for, in place of the event's own key.
    #[must_use]
    pub fn with_key(mut self, key: impl Into<String>) -> Self {
        self.metadata_mut().key = Some(key.into());
        self
    }

    /// Adds a header. Its name has letters, digits, `-`, `_` and `.`, and is kept in lower case.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        let (metadata, name) = (self.metadata_mut(), &*header_names::in_lower_case(name));
        if attribute::is_reserved(name) {
            metadata.reserved_header.get_or_insert_with(|| name.to_owned());
        } else {
            metadata.set(name, value);
        }
        self
    }

    /// Sends it to this topic, exchange or subject prefix, in place of the transport's own.
    #[must_use]
    pub fn with_destination(mut self, destination: impl Into<String>) -> Self {
        self.metadata_mut().set(attribute::DESTINATION, destination);
        self
    }

    /// Lets no attempt start after this. A duration counts from when it is due, or else from its
    /// [`time`](Self::time). An attempt that has started runs to its end.
    #[must_use]
    pub fn with_expiry(mut self, expiry: impl Into<Due>) -> Self {
        let (name, value, other) = match expiry.into() {
            Due::At(instant) => (attribute::EXPIRES, instant.to_string(), attribute::LIFETIME),
            Due::After(span) => {
                (attribute::LIFETIME, span.as_micros().to_string(), attribute::EXPIRES)
            }
        };
        self.metadata_mut().set(name, value);
        self.metadata_mut().attributes.remove(other);
        self
    }

    /// The instant after which no attempt starts.
    pub fn expires_at(&self) -> Option<Timestamp> {
        let Some(micros) = self.attribute(attribute::LIFETIME) else {
            return self.attribute(attribute::EXPIRES)?.parse().ok();
        };
        let lifetime = Duration::from_micros(micros.parse().ok()?);
        self.due_at().unwrap_or(self.time()).checked_add(lifetime).ok()
    }

    /// What makes two copies the same message.
    pub fn id(&self) -> EventId {
        self.metadata.id
    }

    /// The id that another producer gave, if it was not a plain UUID or was another event's.
    pub fn foreign_id(&self) -> Option<&str> {
        self.attribute(attribute::FOREIGN_ID)
    }

    /// The event's name.
    pub fn event_type(&self) -> &str {
        &self.metadata.event_type
    }

    /// The event's version.
    pub fn version(&self) -> u32 {
        self.attribute(attribute::VERSION).and_then(|text| text.parse().ok()).unwrap_or(1)
    }

    /// The service that published it. Empty until it is published.
    pub fn source(&self) -> &str {
        &self.metadata.source
    }

    /// When it was created, by its publisher's clock.
    pub fn time(&self) -> Timestamp {
        self.metadata.time
    }

    /// What order is kept for.
    pub fn key(&self) -> Option<&str> {
        self.metadata.key.as_deref()
    }

    /// The tenant that it belongs to.
    pub fn tenant(&self) -> Option<&TenantId> {
        self.metadata.tenant.as_ref()
    }

    /// The id shared by everything that follows from one request.
    pub fn correlation_id(&self) -> &CorrelationId {
        &self.metadata.correlation_id
    }

    /// The id of the message whose handler published this one.
    pub fn causation_id(&self) -> Option<&str> {
        self.metadata.causation_id.as_deref()
    }

    /// The payload's media type.
    pub fn content_type(&self) -> &str {
        self.attribute(attribute::CONTENT_TYPE).unwrap_or(codec::JSON)
    }

    /// Where it is sent, if not to the transport's own destination.
    pub fn destination(&self) -> Option<&str> {
        self.attribute(attribute::DESTINATION)
    }

    /// When a delayed or recurring message was due.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.attribute(attribute::DUE)?.parse().ok()
    }

    /// The name of the schedule that produced it.
    pub fn schedule_name(&self) -> Option<&str> {
        self.attribute(attribute::SCHEDULE)
    }

    /// The cron expression of the schedule that produced it.
    pub fn schedule_expression(&self) -> Option<&str> {
        self.attribute(attribute::CRON)
    }

    /// One header, by its name in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let name = &*header_names::in_lower_case(name);
        self.attribute(name).filter(|_| !attribute::is_reserved(name))
    }

    /// Every header, by name.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.metadata.attributes.iter();
        all.map(|(name, value)| (name.as_str(), value.as_str()))
            .filter(|(name, _)| !attribute::is_reserved(name))
    }

    #[doc(hidden)]
    pub fn from_parts(metadata: Metadata, data: T) -> Self {
        Self { metadata: Arc::new(metadata), data }
    }

    #[doc(hidden)]
    pub fn metadata(&self) -> &Metadata {
        &self.metadata
    }

    #[doc(hidden)]
    pub fn metadata_mut(&mut self) -> &mut Metadata {
        Arc::make_mut(&mut self.metadata)
    }

    #[doc(hidden)]
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.metadata.attributes.get(name).map(String::as_str)
    }
}

impl<T> Envelope<T> {
    /// Adds a list of sensitive fields to its own.
    #[doc(hidden)]
    pub fn mark_sensitive(&mut self, list: &str) {
        let own = self.attribute(attribute::MASKED).unwrap_or_default();
        let is_new = |name: &&str| !name.is_empty() && !own.split(',').any(|known| known == *name);
        let new: Vec<_> = list.split(',').filter(is_new).collect();
        if !new.is_empty() {
            let all = [own, &new.join(",")].join(",");
            self.metadata_mut().set(attribute::MASKED, all.trim_start_matches(','));
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Envelope<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Envelope");
        if self.attribute(attribute::MASKED).is_none() {
            return shown.field("metadata", &self.metadata).field("data", &self.data).finish();
        }
        let mut metadata = Metadata::clone(&self.metadata);
        metadata.key = metadata.key.map(|_| MASK.to_owned());
        metadata.attributes.retain(|name, _| attribute::is_reserved(name));
        shown.field("metadata", &metadata).field("data", &MASK).finish()
    }
}

impl<T> Deref for Envelope<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}
