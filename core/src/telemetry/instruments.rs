//! The OpenTelemetry instruments. Every label comes from the program's own names, never from a
//! message, so none is unbounded.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry::metrics::{Counter, Histogram, Meter};
use parking_lot::Mutex;

use super::Backlog;
use crate::running::RunningSubscription;

const SECONDS: [f64; 14] =
    [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0];

pub(super) struct Instruments {
    meter: Meter,
    system: &'static str,
    sent: Counter<u64>,
    send_duration: Histogram<f64>,
    consumed: Counter<u64>,
    process_duration: Histogram<f64>,
    retries: Counter<u64>,
    duplicates: Counter<u64>,
    expired: Counter<u64>,
    dead_letters: Counter<u64>,
    lateness: Histogram<f64>,
    missed: Counter<u64>,
    backlogs: Arc<Measured>,
    sagas: Arc<SagaCounts>,
}

/// Each saga and state with its instances, and until when that holds.
type SagaCounts = Mutex<(Vec<(String, String, u64)>, Instant)>;

fn observe_sagas(meter: &Meter) -> Arc<SagaCounts> {
    let counts = Arc::new(SagaCounts::new((Vec::new(), Instant::now())));
    let latest = Arc::downgrade(&counts);
    let gauge = meter.u64_observable_gauge("ferrybox.saga.instances");
    let gauge = gauge.with_description("Stored instances of sagas").with_callback(move |gauge| {
        let Some(latest) = latest.upgrade() else { return };
        let (counts, until) = &*latest.lock();
        for (saga, state, count) in counts.iter().filter(|_| Instant::now() < *until) {
            gauge.observe(
                *count,
                &[KeyValue::new("saga", saga.clone()), KeyValue::new("state", state.clone())],
            );
        }
    });
    gauge.build();
    counts
}

/// For each namespace, its backlogs and until when they hold.
type Measured = Mutex<HashMap<String, (Vec<Backlog>, Instant)>>;

fn observe_backlogs(measured: &Weak<Measured>, observe: impl Fn(&Backlog, &[KeyValue])) {
    let Some(measured) = measured.upgrade() else { return };
    let measured = measured.lock();
    for (namespace, (backlogs, _)) in measured.iter().filter(|(_, one)| Instant::now() < one.1) {
        for backlog in backlogs {
            let namespace = KeyValue::new("namespace", namespace.clone());
            observe(backlog, &[KeyValue::new("state", backlog.state), namespace]);
        }
    }
}

fn group(subscription: &str) -> KeyValue {
    KeyValue::new("messaging.consumer.group.name", subscription.to_owned())
}

impl Instruments {
    pub(super) fn new(system: &'static str) -> Self {
        let meter = opentelemetry::global::meter("ferrybox");
        let counter = |name: &'static str, about: &'static str| {
            meter.u64_counter(name).with_unit("{message}").with_description(about).build()
        };
        let histogram = |name: &'static str, about: &'static str| {
            let histogram = meter.f64_histogram(name).with_unit("s").with_description(about);
            histogram.with_boundaries(SECONDS.into()).build()
        };
        let backlogs = Arc::<Measured>::default();
        let (counts, ages) = (Arc::downgrade(&backlogs), Arc::downgrade(&backlogs));
        meter
            .u64_observable_gauge("ferrybox.backlog")
            .with_description("Stored messages")
            .with_callback(move |gauge| {
                observe_backlogs(&counts, |one, labels| gauge.observe(one.count, labels));
            })
            .build();
        meter
            .f64_observable_gauge("ferrybox.backlog.oldest_age")
            .with_unit("s")
            .with_description("Age of the oldest stored message")
            .with_callback(move |gauge| {
                observe_backlogs(&ages, |one, labels| {
                    gauge.observe(one.oldest.as_secs_f64(), labels)
                });
            })
            .build();
        Self {
            system,
            sent: counter("messaging.client.sent.messages", "Attempts to send"),
            send_duration: histogram("messaging.client.operation.duration", "Time to confirmation"),
            consumed: counter("messaging.client.consumed.messages", "Messages given to handlers"),
            process_duration: histogram("messaging.process.duration", "Time in a handler"),
            retries: counter("ferrybox.retries", "Failures that another attempt follows"),
            duplicates: counter("ferrybox.duplicates", "Copies that were skipped"),
            expired: counter("ferrybox.expired", "Messages that expired before they were handled"),
            dead_letters: counter("ferrybox.dead_letters", "Messages that became dead letters"),
            lateness: histogram("ferrybox.lateness", "Time from due to published"),
            missed: counter("ferrybox.missed_occurrences", "Occurrences that were not run"),
            backlogs,
            sagas: observe_sagas(&meter),
            meter,
        }
    }

    fn labels(&self, operation: &'static str, error_type: Option<&'static str>) -> Vec<KeyValue> {
        let mut labels = Vec::with_capacity(4);
        labels.push(KeyValue::new("messaging.system", self.system));
        labels.push(KeyValue::new("messaging.operation.name", operation));
        labels.extend(error_type.map(|error_type| KeyValue::new("error.type", error_type)));
        labels
    }

    pub(super) fn sent(&self, count: u64, duration: Duration, error_type: Option<&'static str>) {
        let labels = self.labels("send", error_type);
        self.sent.add(count, &labels);
        self.send_duration.record(duration.as_secs_f64(), &labels);
    }

    pub(super) fn processed(
        &self,
        subscription: &str,
        count: u64,
        duration: Duration,
        error_type: Option<&'static str>,
    ) {
        let mut labels = self.labels("process", error_type);
        labels.push(group(subscription));
        self.consumed.add(count, &labels);
        self.process_duration.record(duration.as_secs_f64(), &labels);
    }

    pub(super) fn retry(&self, subscription: &str) {
        self.retries.add(1, &[group(subscription)]);
    }

    pub(super) fn duplicate(&self, subscription: &str) {
        self.duplicates.add(1, &[group(subscription)]);
    }

    pub(super) fn expired(&self, subscription: &str) {
        self.expired.add(1, &[group(subscription)]);
    }

    pub(super) fn dead_letter(&self, subscription: &str) {
        self.dead_letters.add(1, &[group(subscription)]);
    }

    pub(super) fn lateness(&self, kind: &'static str, lateness: Duration) {
        self.lateness.record(lateness.as_secs_f64(), &[KeyValue::new("kind", kind)]);
    }

    pub(super) fn missed(&self, count: u64) {
        self.missed.add(count, &[]);
    }

    pub(super) fn backlogs(&self, namespace: &str, backlogs: &[Backlog], lasts: Duration) {
        let measured = (backlogs.to_vec(), Instant::now() + lasts);
        self.backlogs.lock().insert(namespace.to_owned(), measured);
    }

    pub(super) fn sagas(&self, counts: Vec<(String, String, u64)>, lasts: Duration) {
        *self.sagas.lock() = (counts, Instant::now() + lasts);
    }

    pub(super) fn observe_lag(&self, subscriptions: Weak<[RunningSubscription]>) {
        self.meter
            .u64_observable_gauge("ferrybox.consumer.lag")
            .with_description("Messages on the broker that a subscription has not settled")
            .with_callback(move |observer| {
                for one in subscriptions.upgrade().iter().flat_map(|all| all.iter()) {
                    if let Some(lag) = one.signals.lag() {
                        observer.observe(lag, &[group(&one.spec.name)]);
                    }
                }
            })
            .build();
    }
}
