//! What the checker and its nodes both know.

use std::time::{Duration, SystemTime};

use clap::ValueEnum;

pub const LEASE: Duration = Duration::from_secs(2);
/// Short, so that the cleaner runs.
pub const IDS_KEPT: Duration = Duration::from_secs(120);
#[allow(dead_code, reason = "an earlier node has no transfers")]
pub const ACCOUNTS: i64 = 20;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// Makes the tables and triggers, and ends.
    Installer,
    Producer,
    Relay,
    Consumer,
}

/// A guarantee that the consumers give up, to show that the checker notices.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Without {
    Idempotent,
    Order,
}

/// Of the subscription `entries`. The second also takes `ledger.extra`.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Version {
    First,
    Second,
}

/// Nanoseconds since 1970, whose last digits are random. It tells apart two events with one
/// number, which a lagging failover makes.
pub fn stamp() -> i64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_micros() as i64 * 1000 + fastrand::i64(0..1000)
}
