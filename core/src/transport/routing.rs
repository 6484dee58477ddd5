//! Where a message goes, for transports to share.

use std::collections::BTreeMap;

use crate::{EventId, Message, attribute};

/// The messages of one send, each with its index, grouped by their
/// [`destination`](crate::Envelope::destination). One that fails then need not hold up the others.
pub fn by_destination(
    messages: Vec<Message>,
) -> impl Iterator<Item = (Option<String>, Vec<(usize, Message)>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (index, message) in messages.into_iter().enumerate() {
        groups.entry(message.destination().map(str::to_owned)).or_default().push((index, message));
    }
    groups.into_iter()
}

/// The id to give a broker that drops repeats. It is the same when a send is repeated, but not for
/// another event with the same id, a replay, another destination, due time or requester.
///
/// It also differs after a failover of the outbox's database, which may have lost the effects of
/// the first send.
pub fn dedup_id(message: &Message) -> EventId {
    let variants = [attribute::REPLAY, attribute::DESTINATION, attribute::REPLY_TO, attribute::DUE];
    let tenant = message.tenant().map(|tenant| tenant.as_str());
    let mut name = message.metadata().outbox_life.0.to_be_bytes().to_vec();
    let parts = [Some(message.event_type()), Some(message.source()), tenant];
    for part in parts.into_iter().chain(variants.map(|name| message.attribute(name))) {
        name.extend(part.unwrap_or_default().as_bytes());
        name.push(0);
    }
    uuid::Uuid::new_v5(&message.id().as_uuid(), &name).into()
}

/// Which of `shards` shards carries `message`: 32-bit FNV-1a of its key, or of its id's 16 bytes
/// if it has no key, with the upper half folded in by xor, modulo `shards`.
///
/// Messages in brokers depend on it, so it can never change.
pub fn shard_of(message: &Message, shards: u32) -> u32 {
    let id = message.id().as_uuid();
    let bytes = message.key().map_or(id.as_bytes().as_slice(), str::as_bytes);
    let mix = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
    let hash = bytes.iter().fold(0x811c_9dc5, mix);
    (hash ^ (hash >> 16)) % shards.max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shard_of_a_key_never_changes() {
        // FNV-1a("a") is 0xe40c292c.
        let message = Message::raw("t", "").with_key("a");
        assert_eq!(shard_of(&message, 1 << 16), 0x292c ^ 0xe40c);
    }
}
