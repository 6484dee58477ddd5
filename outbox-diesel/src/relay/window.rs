//! The rows that a relay has read and not yet removed, and which of them may be sent. No I/O
//! happens here.

use std::collections::VecDeque;

use crate::sql::relay::Row;
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};

/// A run takes two round trips, and on Kafka a producer of its own.
const SHORTEST_RUN: usize = 16;

pub(super) struct Window {
    /// Whether a key's rows may be in flight together.
    gapless: bool,
    /// Each tracked row's payload size.
    tracked: HashMap<i64, usize>,
    bytes: usize,
    /// The keys that have a row under way.
    busy: HashSet<String>,
    /// For such a key, the rows behind that one, if there are any.
    lines: HashMap<String, VecDeque<Row>>,
    ready: Vec<Row>,
    /// How many rows of a key the transport may be given as a run.
    longest_run: usize,
    ready_runs: Vec<Vec<Row>>,
    /// For a key whose run fell short, how many more rows go one by one. That finds the cause.
    wary: HashMap<String, usize>,
}

impl Window {
    pub(super) fn new(gapless: bool, longest_run: usize) -> Self {
        Self {
            gapless,
            tracked: HashMap::new(),
            bytes: 0,
            busy: HashSet::new(),
            lines: HashMap::new(),
            ready: Vec::new(),
            longest_run,
            ready_runs: Vec::new(),
            wary: HashMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.tracked.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn tracked(&self) -> Vec<i64> {
        self.tracked.keys().copied().collect()
    }

    /// Keys with at least `rows` rows or `bytes` bytes behind the one under way.
    pub(super) fn long_lines(&self, rows: usize, bytes: usize) -> Vec<String> {
        let size = |line: &VecDeque<Row>| {
            line.iter().map(|row| row.message.payload().len()).sum::<usize>()
        };
        let long = self.lines.iter().filter(|(_, line)| line.len() >= rows || size(line) >= bytes);
        long.map(|(key, _)| key.clone()).collect()
    }

    pub(super) fn track(&mut self, row: &Row) {
        self.bytes += row.message.payload().len();
        self.tracked.insert(row.seq, row.message.payload().len());
    }

    pub(super) fn admit(&mut self, row: Row) {
        self.track(&row);
        if let Some(key) = row.message.key() {
            let is_free = if self.gapless {
                !self.busy.contains(key)
            } else {
                self.busy.insert(key.to_owned())
            };
            if !is_free {
                return self.lines.entry(key.to_owned()).or_default().push_back(row);
            }
        }
        self.ready.push(row);
    }

    pub(super) fn take_ready(&mut self) -> Vec<Row> {
        std::mem::take(&mut self.ready)
    }

    pub(super) fn take_ready_runs(&mut self) -> Vec<Vec<Row>> {
        std::mem::take(&mut self.ready_runs)
    }

    /// Lets the next row or run of this one's key go.
    pub(super) fn advance(&mut self, done: &Row) {
        if let Some(key) = done.message.key().filter(|_| !self.gapless) {
            self.advance_key(key);
        }
    }

    fn advance_key(&mut self, key: &str) {
        let Some(line) = self.lines.get_mut(key) else {
            self.busy.remove(key);
            self.wary.remove(key);
            return;
        };
        let wary = self.wary.get_mut(key).filter(|left| **left > 0);
        let longest = if wary.is_some() { 0 } else { self.longest_run };
        wary.into_iter().for_each(|left| *left -= 1);
        let goes_along = |row: &&Row| row.message.destination() == line[0].message.destination();
        match line.iter().take(longest).take_while(goes_along).count() {
            length @ SHORTEST_RUN.. => self.ready_runs.push(line.drain(..length).collect()),
            _ => self.ready.extend(line.pop_front()),
        }
        if line.is_empty() {
            self.lines.remove(key);
        }
    }

    /// Puts back what follows a run's first `confirmed` rows, and returns those.
    pub(super) fn end_run(&mut self, mut run: Vec<Row>, confirmed: usize) -> Vec<Row> {
        let Some(key) = run.first().and_then(|row| row.message.key()).map(str::to_owned) else {
            return run;
        };
        let unsent = run.split_off(confirmed.min(run.len()));
        if !unsent.is_empty() {
            self.wary.insert(key.clone(), unsent.len());
            let line = self.lines.entry(key.clone()).or_default();
            unsent.into_iter().rev().for_each(|row| line.push_front(row));
        }
        self.advance_key(&key);
        run
    }

    /// Stops a key on a gapless transport at a row that will not be sent. False if it is stopped
    /// at an earlier one.
    pub(super) fn block(&mut self, row: &Row) -> bool {
        row.message.key().is_none_or(|key| self.busy.insert(key.to_owned()))
    }

    /// Forgets a failed row and those behind it. They stay in the outbox, under a hold. Returns the
    /// lowest of them, which may be one that committed late.
    pub(super) fn abandon(&mut self, failed: &Row) -> i64 {
        let behind = failed.message.key().and_then(|key| {
            self.busy.remove(key);
            self.wary.remove(key);
            self.lines.remove(key)
        });
        let seqs = behind.iter().flatten().map(|row| row.seq).chain([failed.seq]);
        seqs.inspect(|seq| self.forget(*seq)).fold(failed.seq, i64::min)
    }

    pub(super) fn forget(&mut self, seq: i64) {
        self.bytes -= self.tracked.remove(&seq).unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use ferrybox_core::Message;

    use std::collections::BTreeMap;

    use super::*;

    /// The model is an outbox whose reads skip held keys, and a broker that may take a message and
    /// still report a failure, or take more of a run than it confirms. First arrivals must ascend for each key, and all must arrive.
    #[test]
    fn first_arrivals_ascend_under_random_failures() {
        let mut runs_sent = 0;
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let row = |seq: i64, key: u8| Row {
                seq,
                lane: 0,
                message: Message::raw("t", "x").with_key(key.to_string()),
                stored_elsewhere: false,
            };
            let mut outbox: BTreeMap<i64, Row> =
                (0..120).map(|seq| (seq, row(seq, random.u8(0..=seed as u8 % 6)))).collect();
            let key = |row: &Row| row.message.key().unwrap().to_owned();
            let mut expected: HashMap<String, VecDeque<i64>> = HashMap::new();
            outbox
                .values()
                .for_each(|row| expected.entry(key(row)).or_default().push_back(row.seq));
            let (mut window, mut in_flight) = (Window::new(false, 30), Vec::<Row>::new());
            let (mut held, mut arrived) = (HashSet::new(), HashSet::new());
            let mut arrive = |row: &Row| {
                if arrived.insert(row.seq) {
                    let due = expected.get_mut(&key(row)).unwrap().pop_front();
                    assert_eq!(due, Some(row.seq), "seed {seed}");
                }
            };
            while !outbox.is_empty() {
                match random.u8(0..8) {
                    0 => {
                        let tracked = window.tracked();
                        let unread = outbox
                            .values()
                            .filter(|row| !tracked.contains(&row.seq) && !held.contains(&key(row)));
                        unread.take(random.usize(1..40)).for_each(|row| window.admit(row.clone()));
                    }
                    1 => held.retain(|_| random.bool()),
                    2 => in_flight.extend(window.take_ready()),
                    3 => {
                        for run in window.take_ready_runs() {
                            let taken = random.usize(..=2 * run.len()).min(run.len());
                            run[..taken].iter().for_each(&mut arrive);
                            let confirmed = if random.bool() { taken } else { taken / 2 };
                            for row in window.end_run(run, confirmed) {
                                window.forget(row.seq);
                                outbox.remove(&row.seq);
                            }
                            runs_sent += 1;
                        }
                    }
                    _ if in_flight.is_empty() => {}
                    _ => {
                        let row = in_flight.swap_remove(random.usize(..in_flight.len()));
                        let confirmed = random.u8(0..4) > 0;
                        if confirmed || random.bool() {
                            arrive(&row);
                        }
                        if confirmed {
                            window.advance(&row);
                            window.forget(row.seq);
                            outbox.remove(&row.seq);
                        } else {
                            window.abandon(&row);
                            held.insert(key(&row));
                        }
                    }
                }
            }
            assert_eq!((arrived.len(), window.len(), window.bytes()), (120, 0, 0), "seed {seed}");
            assert!(window.busy.is_empty() && window.lines.is_empty(), "seed {seed}");
            assert!(window.wary.is_empty(), "seed {seed}");
        }
        assert!(runs_sent > 100, "{runs_sent}");
    }
}
