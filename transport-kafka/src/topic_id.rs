//! Notices that a topic was deleted and made again under its name.
//!
//! librdkafka then goes on from its old offsets, and skips that many records of the new topic. It
//! has no call for a topic's id, but it logs each change before it fetches from the new one.

use parking_lot::Mutex;

/// The debugging context that has that line.
pub(crate) const DEBUG_CONTEXT: &str = "topic";
const NO_ID: &str = "AAAAAAAAAAAAAAAAAAAAAA";

#[derive(Default)]
pub(crate) struct TopicId(Mutex<Option<String>>);

impl TopicId {
    /// Reads one line of librdkafka's log, and says whether it shows a new topic.
    pub(crate) fn is_replaced_in(&self, topic: &str, line: &str) -> bool {
        let change = line.split_once(&format!("Topic {topic} changed id from "));
        let id =
            change.and_then(|(_, ids)| ids.split_whitespace().nth(2)).filter(|id| *id != NO_ID);
        id.is_some_and(|id| self.0.lock().replace(id.to_owned()).is_some_and(|known| known != id))
    }
}
