//! The rows that a relay has read and not yet removed, and which of them may be sent. No I/O
//! happens here.

use std::collections::VecDeque;

use crate::sql::relay::Row;
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};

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
}

impl Window {
    pub(super) fn new(gapless: bool) -> Self {
        Self {
            gapless,
            tracked: HashMap::new(),
            bytes: 0,
            busy: HashSet::new(),
            lines: HashMap::new(),
            ready: Vec::new(),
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

    /// Lets the next row of this one's key go.
    pub(super) fn advance(&mut self, done: &Row) {
        let Some(key) = done.message.key().filter(|_| !self.gapless) else { return };
        let Some(line) = self.lines.get_mut(key) else {
            self.busy.remove(key);
            return;
        };
        self.ready.extend(line.pop_front());
        if line.is_empty() {
            self.lines.remove(key);
        }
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
    /// still report a failure. First arrivals must ascend for each key, and all must arrive.
    #[test]
    fn first_arrivals_ascend_under_random_failures() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let row = |seq: i64, key: u8| Row {
                seq,
                lane: 0,
                message: Message::raw("t", "x").with_key(key.to_string()),
                stored_elsewhere: false,
            };
            let mut outbox: BTreeMap<i64, Row> =
                (0..120).map(|seq| (seq, row(seq, random.u8(0..6)))).collect();
            let key = |row: &Row| row.message.key().unwrap().to_owned();
            let mut expected: HashMap<String, VecDeque<i64>> = HashMap::new();
            outbox
                .values()
                .for_each(|row| expected.entry(key(row)).or_default().push_back(row.seq));
            let (mut window, mut in_flight) = (Window::new(false), Vec::<Row>::new());
            let (mut held, mut arrived) = (HashSet::new(), HashSet::new());
            while !outbox.is_empty() {
                match random.u8(0..8) {
                    0 => {
                        let tracked = window.tracked();
                        let unread = outbox
                            .values()
                            .filter(|row| !tracked.contains(&row.seq) && !held.contains(&key(row)));
                        unread.take(random.usize(1..20)).for_each(|row| window.admit(row.clone()));
                    }
                    1 => held.retain(|_| random.bool()),
                    2 => in_flight.extend(window.take_ready()),
                    _ if in_flight.is_empty() => {}
                    _ => {
                        let row = in_flight.swap_remove(random.usize(..in_flight.len()));
                        let confirmed = random.u8(0..4) > 0;
                        if (confirmed || random.bool()) && arrived.insert(row.seq) {
                            assert_eq!(
                                expected.get_mut(&key(&row)).unwrap().pop_front(),
                                Some(row.seq),
                                "seed {seed}"
                            );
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
        }
    }
}
