//! A message's headers, in three allocations however many there are.

use std::fmt;

#[derive(Clone)]
pub(super) struct Headers {
    names: String,
    values: Vec<u8>,
    /// Where each header's name and value end.
    ends: Vec<(usize, usize)>,
}

impl Headers {
    /// With room for a usual event's.
    pub(super) fn new() -> Self {
        Self {
            names: String::with_capacity(160),
            values: Vec::with_capacity(320),
            ends: Vec::with_capacity(12),
        }
    }

    pub(super) fn push(&mut self, name: &str, value: &[u8]) {
        self.names.push_str(name);
        self.values.extend_from_slice(value);
        self.ends.push((self.names.len(), self.values.len()));
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let starts = std::iter::once(&(0, 0)).chain(&self.ends);
        starts
            .zip(&self.ends)
            .map(|(start, end)| (&self.names[start.0..end.0], &self.values[start.1..end.1]))
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.iter()).finish()
    }
}
