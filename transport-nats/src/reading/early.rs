//! Holds a shard's deliveries back until nothing before them can be elsewhere.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// Where a delivery stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// Whether the message has gone to no one before.
    pub(super) is_first: bool,
    pub(super) in_stream: u64,
    /// A consumer numbers its deliveries without a gap, whoever gets them, and repeats too.
    pub(super) delivery: u64,
}

/// A consumer's state at one moment. Its place in the stream is left out: NATS 2.9 can set that
/// back below a message that is unacknowledged.
#[derive(Clone, Copy, Debug)]
pub(super) struct Snapshot {
    pub(super) last_delivery: u64,
    pub(super) unacknowledged: usize,
}

impl Snapshot {
    /// Whether a message in hand is surely among the unacknowledged: it was new before the snapshot,
    /// or it is older and has come again since.
    fn counts(&self, place: Place) -> bool {
        place.is_first == (place.delivery <= self.last_delivery)
    }

    /// An earlier reader may have acknowledged it since it came again.
    fn doubts(&self, place: Place) -> bool {
        !place.is_first && place.delivery <= self.last_delivery
    }
}

/// An unbroken run of deliveries.
pub(super) struct Early<T> {
    /// By their place in the stream. One that came twice is known by its first delivery, if that is in the run.
    held: BTreeMap<u64, (Place, T)>,
    run: Option<RangeInclusive<u64>>,
    snapshot: Option<Snapshot>,
    /// The last delivery as of the last look.
    known_delivery: u64,
    is_interrupted: bool,
}

impl<T> Early<T> {
    pub(super) fn new(snapshot: Option<Snapshot>) -> Self {
        let (held, known_delivery) = (BTreeMap::new(), 0);
        Self { held, run: None, snapshot, known_delivery, is_interrupted: false }
    }

    pub(super) fn add(&mut self, place: Place, delivery: T) {
        let start = self.run.as_ref().map_or(place.delivery, |run| *run.start());
        self.is_interrupted |= self.last_delivery().is_some_and(|last| last + 1 != place.delivery);
        self.run = Some(start..=place.delivery);
        let first =
            self.held.get(&place.in_stream).map(|(known, _)| *known).filter(|known| known.is_first);
        self.held.insert(place.in_stream, (first.unwrap_or(place), delivery));
    }

    pub(super) fn last_delivery(&self) -> Option<u64> {
        self.run.as_ref().map(|run| *run.end())
    }

    /// Whether another reader is pulling too. If both held on, neither would get all.
    pub(super) fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    /// Whether it knows of no moment from which on it has had every delivery.
    fn needs_snapshot(&self) -> bool {
        let both = self.run.as_ref().zip(self.snapshot);
        both.is_none_or(|(run, snapshot)| *run.start() > snapshot.last_delivery + 1)
    }

    /// Whether it has all that was unacknowledged at the snapshot, and every delivery since.
    pub(super) fn is_complete(&self) -> bool {
        let Some(snapshot) = self.snapshot else { return false };
        let counted = self.held.values().filter(|(place, _)| snapshot.counts(*place));
        !self.is_interrupted
            && !self.needs_snapshot()
            && self.last_delivery() >= Some(snapshot.last_delivery)
            && counted.count() >= snapshot.unacknowledged
    }

    /// Takes in a later snapshot. What it returns must be given back: that it comes again shows
    /// that it is still unacknowledged.
    pub(super) fn look(&mut self, snapshot: Snapshot) -> Vec<T> {
        self.is_interrupted |= self.last_delivery().is_some_and(|last| last < self.known_delivery);
        self.known_delivery = snapshot.last_delivery;
        let some_are_elsewhere = snapshot.unacknowledged > self.held.len();
        if some_are_elsewhere && !self.needs_snapshot() {
            return Vec::new();
        }
        self.snapshot = Some(snapshot);
        let doubted = self.held.extract_if(.., |_, (place, _)| snapshot.doubts(*place));
        doubted.map(|(_, (_, delivery))| delivery).collect()
    }

    pub(super) fn held(&self) -> impl Iterator<Item = &T> {
        self.held.values().map(|(_, delivery)| delivery)
    }

    /// In the stream's order.
    pub(super) fn into_held(self) -> impl Iterator<Item = T> {
        self.held.into_values().map(|(_, delivery)| delivery)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snapshot(last_delivery: u64, unacknowledged: usize) -> Snapshot {
        Snapshot { last_delivery, unacknowledged }
    }

    fn new(early: &mut Early<u64>, in_stream: u64, delivery: u64) {
        early.add(Place { is_first: true, in_stream, delivery }, in_stream);
    }

    fn again(early: &mut Early<u64>, in_stream: u64, delivery: u64) {
        early.add(Place { is_first: false, in_stream, delivery }, in_stream);
    }

    #[test]
    fn successors_wait_for_a_dead_readers_messages() {
        let mut early = Early::new(Some(snapshot(2, 2)));
        new(&mut early, 30, 3);
        new(&mut early, 40, 4);
        assert!(early.look(snapshot(4, 4)).is_empty());
        again(&mut early, 20, 5);
        assert!(!early.is_complete());
        again(&mut early, 10, 6);
        assert!(early.is_complete());
        assert!(early.into_held().eq([10, 20, 30, 40]));
    }

    #[test]
    fn successors_go_once_the_earlier_reader_has_acknowledged() {
        let mut early = Early::new(Some(snapshot(2, 2)));
        new(&mut early, 30, 3);
        assert!(!early.is_complete());
        assert!(early.look(snapshot(3, 1)).is_empty());
        assert!(early.is_complete());
    }

    #[test]
    fn a_repeat_that_was_acknowledged_elsewhere_does_not_stand_in_for_another() {
        let mut early = Early::new(Some(snapshot(2, 2)));
        again(&mut early, 20, 3);
        new(&mut early, 30, 4);
        // The earlier reader wakes, and acknowledges 20 but not 10.
        assert_eq!(early.look(snapshot(4, 2)), [20]);
        assert!(!early.is_complete());
        again(&mut early, 10, 5);
        assert!(early.is_complete());
    }

    #[test]
    fn a_successor_that_comes_twice_does_not_stand_in_for_an_earlier_message() {
        let mut early = Early::new(Some(snapshot(1, 1)));
        new(&mut early, 20, 2);
        again(&mut early, 20, 3);
        assert!(!early.is_complete());
        again(&mut early, 10, 4);
        assert!(early.is_complete());
    }

    #[test]
    fn a_held_message_that_has_left_the_stream_stops_nothing() {
        let mut early = Early::new(Some(snapshot(1, 1)));
        new(&mut early, 20, 2);
        new(&mut early, 30, 3);
        early.look(snapshot(3, 1));
        assert!(early.is_complete());
    }

    #[test]
    fn a_delivery_to_another_reader_is_noticed() {
        let mut before = Early::new(Some(snapshot(0, 0)));
        new(&mut before, 20, 2);
        assert!(before.needs_snapshot() && !before.is_complete());

        let mut between = Early::new(Some(snapshot(0, 0)));
        new(&mut between, 10, 1);
        new(&mut between, 30, 3);
        assert!(between.is_interrupted() && !between.is_complete());

        let mut after = Early::new(Some(snapshot(1, 1)));
        new(&mut after, 20, 2);
        after.look(snapshot(3, 1));
        assert!(!after.is_complete());
        after.look(snapshot(3, 1));
        assert!(after.is_interrupted());
    }
}
