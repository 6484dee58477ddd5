//! Notices a producer that will not find the cluster again.
//!
//! librdkafka keeps only the brokers that the last answer listed, and forgets the URL's. A cluster whose
//! brokers are fenced lists none, or only one that has died. librdkafka then may never go back to the URL.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::Statistics;

/// How long it may try the listed brokers. librdkafka gives one connection as long.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Stranding(Mutex<State>);

#[derive(Clone, Copy)]
enum State {
    /// When it last had a connection, or the URL's addresses to try.
    HadAWay(Instant),
    Stranded,
}

impl Stranding {
    pub(crate) fn new(now: Instant) -> Self {
        Self(Mutex::new(State::HadAWay(now)))
    }

    pub(crate) fn is_stranded(&self) -> bool {
        matches!(*self.0.lock(), State::Stranded)
    }

    pub(crate) fn read(&self, statistics: &Statistics, now: Instant) {
        let mut state = self.0.lock();
        let State::HadAWay(then) = *state else { return };
        let from = |source| statistics.brokers.values().filter(move |one| one.source == source);
        if from("configured").count() > 0 || from("learned").any(|one| one.state == "UP") {
            *state = State::HadAWay(now);
        } else if from("learned").count() == 0 || now.duration_since(then) > PATIENCE {
            tracing::warn!("Kafka has listed no broker that answers, so a producer starts over");
            *state = State::Stranded;
        }
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::statistics::Broker;

    use super::*;

    /// Whether it is stranded after it has had these brokers for so long.
    fn is_stranded(brokers: &[(&str, &str)], seconds: u64) -> bool {
        let mut statistics = Statistics::default();
        for &(source, state) in brokers {
            let broker = Broker { source: source.into(), state: state.into(), ..Broker::default() };
            statistics.brokers.insert(format!("{source} {state}"), broker);
        }
        let began = Instant::now();
        let stranding = Stranding::new(began);
        for second in 0..=seconds {
            stranding.read(&statistics, began + Duration::from_secs(second));
        }
        stranding.is_stranded()
    }

    #[test]
    fn it_is_stranded_with_no_brokers_or_only_dead_ones_but_not_in_a_plain_outage() {
        assert!(is_stranded(&[("internal", "UP")], 0));
        assert!(!is_stranded(&[("learned", "DOWN")], 30));
        assert!(is_stranded(&[("learned", "DOWN"), ("logical", "UP")], 31));
        assert!(!is_stranded(&[("learned", "DOWN"), ("learned", "UP")], 100));
        assert!(!is_stranded(&[("configured", "DOWN")], 100));
    }
}
