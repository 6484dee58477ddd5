//! Tells a copy of an event from another event that has the same id.

use crate::{EventId, Message, attribute, limits};

/// A digest of what two copies of one event have in common beside their id. It is stored, so the way
/// it is made can never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub i64);

impl Message {
    /// Its type, its tenant, and its source if that is a foreign one.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint_as(self.event_type())
    }

    /// The fingerprint that it would have under another name.
    pub(crate) fn fingerprint_as(&self, event_type: &str) -> Fingerprint {
        let tenant = self.tenant().map_or("", |tenant| tenant.as_str());
        let source = if self.is_foreign() { self.source() } else { "" };
        let bytes =
            [event_type, tenant, source].into_iter().flat_map(|part| part.bytes().chain([0]));
        // 64-bit FNV-1a.
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        Fingerprint(bytes.fold(0xcbf2_9ce4_8422_2325, mix) as i64)
    }

    /// Two services may issue one derived id, and it counts once. Their events have a service's name
    /// as their source, and a correlation id of their own.
    fn is_foreign(&self) -> bool {
        let own_id = self.id().as_uuid();
        self.correlation_id().as_str() == own_id.as_hyphenated().encode_lower(&mut [0; 36])
            || !limits::is_name(self.source())
    }

    /// The id that its producer gave it.
    pub(crate) fn given_id(&self) -> String {
        self.foreign_id().map_or_else(|| self.id().to_string(), str::to_owned)
    }

    /// It, under an id of its own that its copies get too. It keeps the old one as its foreign id.
    #[doc(hidden)]
    pub fn set_apart(&self) -> Self {
        let id = EventId::derive(&self.id().to_string(), &self.fingerprint().0.to_string());
        let mut apart = self.clone().with_id(id);
        apart.metadata_mut().set(attribute::FOREIGN_ID, self.given_id());
        apart
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from(source: &str) -> Message {
        let mut message = Message::raw("shop.placed", "{}").with_id(EventId::derive("order", "7"));
        message.metadata_mut().source = source.to_owned();
        message
    }

    #[test]
    fn only_the_type_the_tenant_and_a_foreign_source_count() {
        assert_eq!(from("api").fingerprint(), from("worker").with_key("k").fingerprint());
        assert_ne!(from("api").fingerprint(), from("api").with_tenant("acme").fingerprint());
        assert_ne!(from("/eu").fingerprint(), from("/us").fingerprint());
        let uncorrelated = |source| from(source).with_correlation_id(from(source).id().as_uuid());
        assert_ne!(uncorrelated("eu").fingerprint(), uncorrelated("us").fingerprint());
    }

    #[test]
    fn a_fingerprint_never_changes() {
        assert_eq!(
            from("api").with_tenant("acme").fingerprint(),
            Fingerprint(-840_422_126_618_502_338)
        );
    }
}
