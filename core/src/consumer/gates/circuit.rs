//! One breaker's state. No I/O happens here.

use std::collections::VecDeque;

use tokio::time::Instant;
use uuid::Uuid;

use crate::{Breaker, EventId};

const LONGEST_PAUSE: u32 = 12;
/// One failed probe in this many spends its attempt. Otherwise a bad message with nothing to take its
/// place would keep the breaker open for ever.
const PROBES_FOR_AN_ATTEMPT: u32 = 10;

#[derive(Default)]
pub(super) struct Circuit {
    /// The latest outcomes since the earliest failure among them, one for each subject, and whether
    /// each was a failure.
    latest: VecDeque<(Uuid, bool)>,
    pub(super) open: Option<Open>,
}

pub(super) struct Open {
    pub(super) probe_at: Instant,
    /// The message that runs as the probe.
    pub(super) probe: Option<EventId>,
    failed_probes: u32,
}

impl Circuit {
    /// Whether it is closed, and knows of no failure.
    pub(super) fn is_blank(&self) -> bool {
        self.open.is_none() && self.latest.is_empty()
    }

    /// Only the probe closes it. A call that began before it opened says little.
    pub(super) fn succeeded(&mut self, breaker: Breaker, id: EventId, subject: Uuid) {
        match &self.open {
            Some(open) if open.probe == Some(id) => self.open = None,
            None if !self.latest.is_empty() => self.note(breaker, subject, false),
            _ => {}
        }
    }

    /// Says whether the failure is excused. The failures of one `subject` count as one.
    pub(super) fn failed(
        &mut self,
        breaker: Breaker,
        id: EventId,
        subject: Uuid,
        now: Instant,
    ) -> bool {
        match &mut self.open {
            Some(open) if open.probe == Some(id) => {
                open.failed_probes = open.failed_probes.saturating_add(1);
                open.probe_at =
                    now + breaker.pause * (1 << open.failed_probes.min(4)).min(LONGEST_PAUSE);
                open.failed_probes % PROBES_FOR_AN_ATTEMPT != 0
            }
            Some(_) => true,
            None => {
                self.note(breaker, subject, true);
                let failures = self.latest.iter().filter(|(_, failed)| *failed).count();
                if failures >= breaker.failures as usize {
                    self.latest = VecDeque::new();
                    self.open =
                        Some(Open { probe_at: now + breaker.pause, probe: None, failed_probes: 0 });
                }
                self.open.is_some()
            }
        }
    }

    fn note(&mut self, breaker: Breaker, subject: Uuid, failed: bool) {
        self.latest.retain(|(known, _)| *known != subject);
        self.latest.push_back((subject, failed));
        let window = 2 * breaker.failures as usize - 1;
        while self.latest.len() > window || self.latest.front().is_some_and(|(_, failed)| !failed) {
            self.latest.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a message, which fails if it is a capital.
    fn after(outcomes: &str) -> Circuit {
        let mut circuit = Circuit::default();
        for letter in outcomes.chars() {
            let id = EventId::derive("message", &letter.to_ascii_lowercase().to_string());
            match letter.is_uppercase() {
                true => drop(circuit.failed(Breaker::after(3), id, id.as_uuid(), Instant::now())),
                false => circuit.succeeded(Breaker::after(3), id, id.as_uuid()),
            }
        }
        circuit
    }

    #[test]
    fn it_opens_only_when_most_of_the_latest_messages_have_failed() {
        for (outcomes, opens) in [
            ("ABC", true),
            ("AbCdE", true),
            ("AbcDeF", false),
            ("AAAABBBB", false),
            ("ABaC", false),
        ] {
            assert_eq!(after(outcomes).open.is_some(), opens, "{outcomes}");
        }
        assert!(after("Abcdef").is_blank());
    }

    #[test]
    fn one_failed_probe_in_ten_counts_and_only_a_probe_closes_it() {
        let (mut circuit, id, breaker) = (after("ABCd"), EventId::generate(), Breaker::after(3));
        circuit.open.as_mut().unwrap().probe = Some(id);
        let excused = (0..20).filter(|_| circuit.failed(breaker, id, id.as_uuid(), Instant::now()));
        assert_eq!(excused.count(), 18);
        circuit.succeeded(breaker, id, id.as_uuid());
        assert!(circuit.is_blank());
    }
}
