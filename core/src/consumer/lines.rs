//! The order of a subscription's unsettled deliveries. No I/O happens here.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};

use tokio::time::Instant;

use crate::store::QueueId;

/// Entries in one line for each queue. A line hands out entries from its front, to one job at a time.
pub(super) struct Lines<E> {
    lines: HashMap<QueueId, Line<E>>,
    /// Lines that could start when they were listed, oldest first.
    ready: VecDeque<QueueId>,
    resting: BinaryHeap<Reverse<(Instant, QueueId)>>,
    to_park: Vec<QueueId>,
    queued: usize,
}

struct Line<E> {
    entries: VecDeque<E>,
    running: bool,
    resting: bool,
    parking: Parking,
    listed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Parking {
    No,
    Wanted,
    InProgress,
}

impl<E> Line<E> {
    fn is_busy(&self) -> bool {
        self.running || self.resting || self.parking != Parking::No
    }
}

impl<E> Lines<E> {
    pub(super) fn new() -> Self {
        let (lines, ready, resting, to_park) = Default::default();
        Self { lines, ready, resting, to_park, queued: 0 }
    }

    /// Entries that no job holds.
    pub(super) fn queued(&self) -> usize {
        self.queued
    }

    /// Changes a line, then lists it if it can start, or forgets it if it is idle and empty.
    fn change<T>(&mut self, queue: QueueId, change: impl FnOnce(&mut Line<E>) -> T) -> T {
        let line = self.lines.entry(queue).or_insert_with(|| Line {
            entries: VecDeque::new(),
            running: false,
            resting: false,
            parking: Parking::No,
            listed: false,
        });
        let before = line.entries.len();
        let result = change(line);
        self.queued = self.queued + line.entries.len() - before;
        if !line.is_busy() && !line.listed {
            if line.entries.is_empty() {
                self.lines.remove(&queue);
            } else {
                line.listed = true;
                self.ready.push_back(queue);
            }
        }
        result
    }

    pub(super) fn push(&mut self, queue: QueueId, entry: E) {
        self.change(queue, |line| line.entries.push_back(entry));
    }

    /// The line that has been able to start for longest, and its first entry.
    pub(super) fn next_ready(&mut self) -> Option<(QueueId, &E)> {
        while let Some(&queue) = self.ready.front() {
            if self
                .lines
                .get(&queue)
                .is_some_and(|line| !line.is_busy() && !line.entries.is_empty())
            {
                break;
            }
            self.ready.pop_front();
            self.change(queue, |line| line.listed = false);
        }
        let queue = *self.ready.front()?;
        Some((queue, self.lines.get(&queue)?.entries.front()?))
    }

    /// Takes the line that [`next_ready`](Self::next_ready) gives off the list, for someone else to keep.
    /// It is listed again when it changes.
    pub(super) fn take_ready(&mut self) -> Option<(QueueId, &E)> {
        let (queue, _) = self.next_ready()?;
        self.ready.pop_front();
        let line = self.lines.get_mut(&queue)?;
        line.listed = false;
        Some((queue, line.entries.front()?))
    }

    /// Lists again every line that was taken.
    pub(super) fn list_all(&mut self) {
        let queues: Vec<_> = self.lines.keys().copied().collect();
        queues.into_iter().for_each(|queue| self.change(queue, |_| ()));
    }

    /// A line's first entry, if it can start.
    pub(super) fn first_of_idle(&self, queue: QueueId) -> Option<&E> {
        self.lines.get(&queue).filter(|line| !line.is_busy())?.entries.front()
    }

    pub(super) fn length(&self, queue: QueueId) -> usize {
        self.lines.get(&queue).map_or(0, |line| line.entries.len())
    }

    /// Marks an idle line as running, and takes entries from its front while `wanted` agrees.
    /// `None` if it is not idle.
    pub(super) fn start(
        &mut self,
        queue: QueueId,
        mut wanted: impl FnMut(&E) -> bool,
    ) -> Option<Vec<E>> {
        let was_first = self.ready.front() == Some(&queue);
        if was_first {
            self.ready.pop_front();
        }
        self.change(queue, |line| {
            line.listed &= !was_first;
            if line.is_busy() {
                return None;
            }
            line.running = true;
            let count = line.entries.iter().take_while(|entry| wanted(entry)).count();
            Some(line.entries.drain(..count).collect())
        })
    }

    /// Returns an entry to the front of its running line. Return several last one first.
    pub(super) fn put_back(&mut self, queue: QueueId, entry: E) {
        self.change(queue, |line| line.entries.push_front(entry));
    }

    pub(super) fn finish(&mut self, queue: QueueId) {
        self.change(queue, |line| line.running = false);
    }

    pub(super) fn rest(&mut self, queue: QueueId, until: Instant) {
        if !self.change(queue, |line| std::mem::replace(&mut line.resting, true)) {
            self.resting.push(Reverse((until, queue)));
        }
    }

    /// Ends the rests that are over, and says when the next one is.
    pub(super) fn wake(&mut self, now: Instant) -> Option<Instant> {
        while let Some(&Reverse((until, queue))) = self.resting.peek() {
            if until > now {
                return Some(until);
            }
            self.resting.pop();
            self.change(queue, |line| line.resting = false);
        }
        None
    }

    /// Stops a line from starting until its entries have been parked.
    pub(super) fn want_parked(&mut self, queue: QueueId) {
        let newly = self.change(queue, |line| {
            let newly = line.parking == Parking::No && (line.running || !line.entries.is_empty());
            if newly {
                line.parking = Parking::Wanted;
            }
            newly
        });
        if newly {
            self.to_park.push(queue);
        }
    }

    /// Takes the entries of every line that is to be parked. Call [`parked`](Self::parked) for each.
    pub(super) fn start_parking(&mut self) -> Vec<(QueueId, VecDeque<E>)> {
        let take = |line: &mut Line<E>| {
            line.parking = Parking::InProgress;
            std::mem::take(&mut line.entries)
        };
        let queues = std::mem::take(&mut self.to_park);
        queues.into_iter().map(|queue| (queue, self.change(queue, take))).collect()
    }

    pub(super) fn parked(&mut self, queue: QueueId) {
        self.change(queue, |line| line.parking = Parking::No);
    }

    /// Queues that a claim could not be used for just now.
    pub(super) fn busy(&self) -> Vec<QueueId> {
        self.lines.iter().filter(|(_, line)| line.is_busy()).map(|(queue, _)| *queue).collect()
    }

    /// Each line's first queued entry, and whether the line is kept from starting.
    pub(super) fn fronts(&self) -> impl Iterator<Item = (QueueId, &E, bool)> {
        self.lines
            .iter()
            .filter_map(|(queue, line)| Some((*queue, line.entries.front()?, line.is_busy())))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Drives the lines with random arrivals, groups, failures and parking. Entries must leave each
    /// queue in the order they came, whether they are handled or parked.
    #[test]
    fn entries_leave_in_order_under_random_failures() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let queue = |n: u8| QueueId(uuid::Uuid::from_u128(n.into()));
            let mut lines = Lines::<u32>::new();
            let (mut sent, mut left) = (HashMap::new(), HashMap::<_, Vec<u32>>::new());
            let mut jobs: Vec<(QueueId, Vec<u32>)> = Vec::new();
            let mut parking = Vec::new();
            let mut now = Instant::now();
            for step in 0..2000 {
                now += Duration::from_millis(1);
                lines.wake(now);
                let calm = step >= 600;
                match random.u8(0..6) {
                    0 if !calm => {
                        let key = queue(random.u8(0..5));
                        let next = sent.entry(key).or_insert(0);
                        lines.push(key, *next);
                        *next += 1;
                    }
                    1 | 2 => {
                        let Some((key, _)) = lines.next_ready() else { continue };
                        assert!(jobs.iter().all(|(running, _)| *running != key), "seed {seed}");
                        assert!(!parking.contains(&key), "seed {seed}");
                        let mut room = random.i32(1..4);
                        let taken = lines.start(key, |_| {
                            room -= 1;
                            room >= 0
                        });
                        jobs.push((key, taken.unwrap()));
                    }
                    3 if !jobs.is_empty() => {
                        let (key, taken) = jobs.swap_remove(random.usize(..jobs.len()));
                        if !calm && random.bool() {
                            taken.into_iter().rev().for_each(|entry| lines.put_back(key, entry));
                            lines.rest(key, now + Duration::from_millis(random.u64(0..20)));
                        } else {
                            left.entry(key).or_default().extend(taken);
                        }
                        lines.finish(key);
                    }
                    4 if !calm => lines.want_parked(queue(random.u8(0..20))),
                    5 if parking.is_empty() => {
                        for (key, entries) in lines.start_parking() {
                            let running = jobs.iter_mut().filter(|(running, _)| *running == key);
                            let ahead = running.flat_map(|(_, taken)| std::mem::take(taken));
                            left.entry(key).or_default().extend(ahead.chain(entries));
                            parking.push(key);
                        }
                    }
                    5 => parking.drain(..).for_each(|key| lines.parked(key)),
                    _ => {}
                }
            }
            for (key, count) in sent {
                assert_eq!(left[&key], (0..count).collect::<Vec<_>>(), "seed {seed}");
            }
            assert!(lines.queued() == 0 && lines.lines.is_empty(), "seed {seed}");
        }
    }
}
