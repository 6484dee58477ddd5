//! Where the next reads start. No I/O happens here.
//!
//! At or below the main mark, each row of a relay's lanes is in the window, or its key is *behind*
//! or held, or it is a released row with no key. A key that is behind is left out of the main read,
//! and catches up from a mark of its own.

use std::collections::{BTreeSet, HashMap};

/// Each read lists what is behind. Beyond this many, the main mark goes back for them.
const MOST_BEHIND: usize = 1024;
/// A held key that is not remembered catches up from the start.
const MOST_HELD: usize = 65_536;

#[derive(Default)]
pub(super) struct Marks {
    main: i64,
    behind: HashMap<String, i64>,
    held: HashMap<String, i64>,
    keyless: BTreeSet<i64>,
}

impl Marks {
    pub(super) fn main(&self) -> i64 {
        self.main
    }

    pub(super) fn advance_main(&mut self, to: i64) {
        self.main = self.main.max(to);
    }

    /// Has everything above `to` read again.
    pub(super) fn rewind(&mut self, to: i64) {
        let marks = self.behind.values_mut().chain(self.held.values_mut()).chain([&mut self.main]);
        marks.for_each(|mark| *mark = to.min(*mark));
    }

    pub(super) fn behind(&self) -> Vec<String> {
        self.behind.keys().cloned().collect()
    }

    pub(super) fn has_any_behind(&self) -> bool {
        !self.behind.is_empty() || !self.keyless.is_empty()
    }

    /// Leaves a key out of the main read from here on.
    pub(super) fn leave_behind(&mut self, key: &str) {
        self.behind.entry(key.to_owned()).or_insert(self.main);
    }

    /// The keys that are behind and may catch up now, and the mark to read them from.
    pub(super) fn catching_up(&self, crowding: &[String]) -> Option<(Vec<String>, i64)> {
        let free = || self.behind.iter().filter(|(key, _)| !crowding.contains(key));
        let mark = free().map(|(_, mark)| *mark).min()?;
        Some((free().map(|(key, _)| key.clone()).collect(), mark))
    }

    /// A key that has reached the main mark rejoins the main read.
    pub(super) fn caught_up(&mut self, keys: &[String], to: i64) {
        for key in keys {
            if to >= self.main {
                self.behind.remove(key);
            } else if let Some(mark) = self.behind.get_mut(key) {
                *mark = to.max(*mark);
            }
        }
    }

    /// Notes that a key is now held, and that its rows from `lowest` on have left the window.
    pub(super) fn hold(&mut self, key: &str, lowest: i64) {
        let known = self.behind.remove(key).into_iter().chain(self.held.remove(key));
        let mark = known.fold(self.main.min(lowest - 1), i64::min);
        if self.held.len() < MOST_HELD {
            self.held.insert(key.to_owned(), mark);
        }
    }

    /// Notes that the hold on a row, and on its key, has ended.
    pub(super) fn release(&mut self, key: Option<String>, seq: i64) {
        let Some(key) = key else {
            return match self.keyless.len() < MOST_BEHIND {
                true => drop(self.keyless.insert(seq)),
                false => self.main = self.main.min(seq - 1),
            };
        };
        let mark = self.held.remove(&key).unwrap_or(0);
        if self.behind.len() < MOST_BEHIND || self.behind.contains_key(&key) {
            self.behind.entry(key).and_modify(|known| *known = mark.min(*known)).or_insert(mark);
        } else {
            self.main = self.main.min(mark);
        }
    }

    pub(super) fn keyless(&self) -> Vec<i64> {
        self.keyless.iter().copied().collect()
    }

    pub(super) fn read_keyless(&mut self, to: i64) {
        self.keyless.retain(|seq| *seq > to);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_key_catches_up_alone_from_where_it_was_held() {
        let mut marks = Marks::default();
        marks.advance_main(100);
        marks.hold("a", 40);
        marks.advance_main(500);
        marks.release(Some("a".to_owned()), 45);
        let (keys, from) = marks.catching_up(&[]).unwrap();
        assert_eq!((from, marks.main(), marks.catching_up(&keys)), (39, 500, None));
        marks.caught_up(&keys, 499);
        assert_eq!(marks.catching_up(&[]).unwrap().1, 499);
        marks.caught_up(&keys, 500);
        assert!(!marks.has_any_behind());
    }

    #[test]
    fn a_rewind_reaches_held_keys_too() {
        let mut marks = Marks::default();
        marks.advance_main(100);
        marks.hold("a", 90);
        marks.rewind(20);
        marks.advance_main(200);
        marks.release(Some("a".to_owned()), 90);
        assert_eq!(marks.catching_up(&[]).unwrap().1, 20);
    }
}
