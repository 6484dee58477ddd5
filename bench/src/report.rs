//! Prints the figures beside their targets, and writes them to files.

use std::path::Path;

use ferrybox::BoxError;

use crate::chart;
use crate::figures::{Figures, quantile};

#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

use Target::{AtLeast, AtMost};

const TARGETS: &[(&str, Target)] = &[
    ("kafka_vs_debezium", AtLeast(2.5)),
    ("kafka_default_vs_debezium", AtLeast(2.0)),
    ("hot_key_kafka_vs_debezium", AtLeast(0.5)),
    ("amqp_vs_debezium", AtLeast(1.0)),
    ("kafka_vs_bare", AtLeast(0.85)),
    ("nats_vs_bare", AtLeast(0.85)),
    ("amqp_vs_bare", AtLeast(0.85)),
    ("mysql_kafka_vs_bare", AtLeast(0.7)),
    ("relay_mb", AtMost(64.0)),
    ("snapshot_pace", AtLeast(0.85)),
    ("backlog_pace", AtLeast(0.85)),
    ("publish_vs_insert", AtLeast(0.9)),
    ("publish_relay_on_vs_insert", AtLeast(0.8)),
    ("handle_vs_bare", AtLeast(0.8)),
    ("saga_vs_handler", AtLeast(0.85)),
    ("quiet_tenant_p99_ms", AtMost(2000.0)),
    ("quiet_tenant_backlog_p99_ms", AtMost(300.0)),
    ("fair_pace", AtLeast(0.9)),
    ("idle_p99_ms", AtMost(20.0)),
    ("busy_p99_ms", AtMost(50.0)),
    ("idle_statements", AtMost(5.0)),
    ("sustain_memory_per_second", AtLeast(10_000.0)),
    ("sustain_memory_late_per_second", AtLeast(10_000.0)),
    ("sustain_memory_p99_ms", AtMost(1000.0)),
    ("sustain_kafka_per_second", AtLeast(10_000.0)),
    ("sustain_kafka_late_per_second", AtLeast(10_000.0)),
    ("sustain_kafka_p99_ms", AtMost(1000.0)),
    ("sustain_nats_per_second", AtLeast(10_000.0)),
    ("sustain_nats_late_per_second", AtLeast(10_000.0)),
    ("sustain_nats_p99_ms", AtMost(1000.0)),
    ("sustain_kafka_vs_bare", AtLeast(0.8)),
    ("sustain_nats_vs_bare", AtLeast(0.8)),
    ("sustain_amqp_vs_bare", AtLeast(0.8)),
    ("plain_vs_bare", AtLeast(0.75)),
    ("retention_pace", AtLeast(0.85)),
    ("retention_periods_held", AtMost(2.5)),
    ("recovery_pace", AtLeast(0.7)),
    ("scale_statements", AtMost(1.5)),
    ("runs_growth", AtMost(1.5)),
    ("open_publisher_growth", AtMost(1.5)),
    ("snapshot_passes", AtMost(3.0)),
    ("cleaner_growth", AtMost(1.5)),
    ("cleaner_per_second", AtLeast(10_000.0)),
];

pub(crate) fn print(scenario: &str, figures: &Figures) {
    println!("\n{scenario:<44} {:>9}  {:<18} target", "median", "range");
    for (name, values) in figures.rounds() {
        let median = quantile(values, 0.5);
        let range = match values {
            [_] => String::new(),
            _ => format!("{} to {}", shown(quantile(values, 0.0)), shown(quantile(values, 1.0))),
        };
        let verdict = |is_met| if is_met { "met" } else { "MISSED" };
        let target = match TARGETS.iter().find(|(known, _)| *known == name) {
            Some((_, AtLeast(least))) => format!("at least {least}: {}", verdict(median >= *least)),
            Some((_, AtMost(most))) => format!("at most {most}: {}", verdict(median <= *most)),
            None => String::new(),
        };
        println!(
            "{}",
            format!("  {name:<42} {:>9}  {range:<18} {target}", shown(median)).trim_end()
        );
    }
}

fn shown(value: f64) -> String {
    let decimals = match value {
        ..10.0 => 2,
        ..100.0 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}

/// Writes `bench.json`, and `bench.svg` if `drain` has run.
pub(crate) fn write(directory: &Path, medians: &[(String, f64)]) -> Result<(), BoxError> {
    let rounded =
        |(name, value): &(String, f64)| (name.clone(), ((value * 1e3).round() / 1e3).into());
    let object: serde_json::Map<_, _> = medians.iter().map(rounded).collect();
    std::fs::write(
        directory.join("bench.json"),
        format!("{:#}\n", serde_json::Value::from(object)),
    )?;
    if let Some(svg) = chart::draw(medians) {
        std::fs::write(directory.join("bench.svg"), svg)?;
    }
    Ok(())
}
