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
/// a replay, another destination, another due time or another requester.
pub fn dedup_id(message: &Message) -> EventId {
    let variants = [attribute::REPLAY, attribute::DESTINATION, attribute::REPLY_TO, attribute::DUE];
    let parts: Vec<_> = variants.iter().filter_map(|name| message.attribute(name)).collect();
    match parts.is_empty() {
        true => message.id(),
        false => EventId::derive(&message.id().to_string(), &parts.join(" ")),
    }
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
