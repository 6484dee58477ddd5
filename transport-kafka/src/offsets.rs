//! A commit covers every lower offset, so only the unbroken run of settled ones may be committed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ferrybox_core::transport::Settle;
use parking_lot::Mutex;
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};

/// The same offset in each of some partitions.
pub(crate) fn positions(
    topic: &str,
    partitions: std::ops::Range<usize>,
    offset: Offset,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for number in partitions {
        list.add_partition_offset(topic, number as i32, offset)?;
    }
    Ok(list)
}

/// One partition, for as long as it is assigned.
#[derive(Default)]
pub(crate) struct Partition {
    progress: Mutex<Progress>,
    revoked: AtomicBool,
}

#[derive(Default)]
struct Progress {
    /// Delivered offsets from the first unsettled one on, and whether each is settled. Offsets may
    /// have gaps.
    open: VecDeque<(i64, bool)>,
    committable: Option<i64>,
}

impl Partition {
    /// `None` if the offset is not beyond those delivered, because the log was cut back.
    pub(crate) fn deliver(self: &Arc<Self>, offset: i64) -> Option<Unsettled> {
        let open = &mut self.progress.lock().open;
        open.back().is_none_or(|(last, _)| *last < offset).then(|| {
            open.push_back((offset, false));
            Unsettled { partition: self.clone(), offset }
        })
    }

    /// How far delivery is ahead of the first unsettled offset.
    pub(crate) fn open(&self) -> usize {
        self.progress.lock().open.len()
    }

    /// The offset to go on from, if it has moved since the last call.
    pub(crate) fn take_committable(&self) -> Option<i64> {
        self.progress.lock().committable.take()
    }

    pub(crate) fn revoke(&self) {
        self.revoked.store(true, Ordering::SeqCst);
    }
}

pub(crate) struct Unsettled {
    partition: Arc<Partition>,
    offset: i64,
}

impl Settle for Unsettled {
    fn ack(self: Box<Self>) {
        let Progress { open, committable } = &mut *self.partition.progress.lock();
        if let Ok(index) = open.binary_search_by_key(&self.offset, |(offset, _)| *offset) {
            open[index].1 = true;
        }
        while let Some(&(offset, true)) = open.front() {
            open.pop_front();
            *committable = Some(offset + 1);
        }
    }

    fn is_revoked(&self) -> bool {
        self.partition.revoked.load(Ordering::SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unsettled_offset_holds_the_commit_back() {
        let partition = Arc::<Partition>::default();
        let [a, b, c] = [4, 5, 9].map(|offset| Box::new(partition.deliver(offset).unwrap()));
        assert!(partition.deliver(9).is_none());
        c.ack();
        assert_eq!(partition.take_committable(), None);
        a.ack();
        assert_eq!(partition.take_committable(), Some(5));
        b.ack();
        assert_eq!(partition.take_committable(), Some(10));
    }
}
