//! Notices that a topic was deleted and made again under its name.
//!
//! librdkafka then goes on from its old offsets, and skips that many records of the new topic. It
//! has no call for a topic's id, but it logs each change before it fetches from the new one. An old
//! offset can also be committed after the new topic was made, so each carries a note of the id.

use parking_lot::Mutex;

/// The debugging context that has that line.
pub(crate) const DEBUG_CONTEXT: &str = "topic";
const NO_ID: &str = "AAAAAAAAAAAAAAAAAAAAAA";

#[derive(Default)]
pub(crate) struct TopicId(Mutex<Seen>);

#[derive(Default)]
struct Seen {
    /// A mirror copies notes to another cluster, where the topic rightly has another id.
    start_of_note: Option<String>,
    id: Option<String>,
    is_replaced: bool,
}

impl Seen {
    fn see(&mut self, id: &str) {
        self.is_replaced |= self.id.get_or_insert_with(|| id.to_owned()) != id;
    }
}

impl TopicId {
    pub(crate) fn set_cluster(&self, cluster: String) {
        self.0.lock().start_of_note = Some(format!("cluster={cluster} topic="));
    }

    /// Whether it has seen two ids.
    pub(crate) fn is_replaced(&self) -> bool {
        self.0.lock().is_replaced
    }

    /// Reads one line of librdkafka's log.
    pub(crate) fn read_log(&self, topic: &str, line: &str) {
        let change = line.split_once(&format!("Topic {topic} changed id from "));
        let id = change.and_then(|(_, ids)| ids.split_whitespace().nth(2));
        if let Some(id) = id.filter(|id| *id != NO_ID) {
            self.0.lock().see(id);
        }
    }

    /// What to commit with an offset.
    pub(crate) fn note(&self) -> Option<String> {
        let seen = self.0.lock();
        Some(format!("{}{}", seen.start_of_note.as_ref()?, seen.id.as_ref()?))
    }

    /// Reads what was committed with an offset.
    pub(crate) fn read_note(&self, note: &str) {
        let mut seen = self.0.lock();
        if let Some(id) = seen.start_of_note.as_ref().and_then(|start| note.strip_prefix(start)) {
            seen.see(id);
        }
    }
}
