//! Short rounds of the fault checker.

use std::process::Command;

use parking_lot::Mutex;

/// A round publishes at a fixed rate and holds short leases. Several on two cores starve each other,
/// and each then takes many times as long.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// Runs it, and returns whether it passed and its last line.
fn chaos(arguments: &str) -> (bool, String) {
    let _turn = ONE_AT_A_TIME.lock();
    let output = Command::new(env!("CARGO_BIN_EXE_chaos"))
        .args(["--seconds", "15", "--seed", "1"])
        .args(arguments.split(' '))
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    println!("{printed}{}", String::from_utf8_lossy(&output.stderr));
    (output.status.success(), printed.lines().last().unwrap_or_default().to_owned())
}

macro_rules! rounds {
    ($($name:ident $arguments:literal),*) => {$(
        #[test]
        fn $name() {
            let (passed, last_line) = chaos($arguments);
            assert!(passed && last_line.contains(" lost=0 repeated=0 reordered=0 phantom=0 faults="));
        }
    )*};
}

// Sagas take long to settle, so only one round has them.
rounds!(
    in_memory_on_sqlite "--database sqlite --no-transfers",
    in_memory_on_mysql "--database mysql --no-transfers",
    in_memory_on_postgres "--transport memory",
    over_rabbitmq "--transport amqp --no-transfers",
    over_kafka_with_fair_shares_and_limits "--transport kafka --no-transfers --tenants",
    over_nats_through_sqlx "--transport nats --no-transfers --sqlx",
    over_service_bus "--transport servicebus --no-transfers"
);

#[test]
fn a_consumer_without_idempotent_is_caught_repeating() {
    let (passed, last_line) = chaos("--without idempotent --faults 40");
    assert!(!passed && last_line.contains(" lost=0 ") && !last_line.contains("repeated=0"));
}

#[test]
fn a_consumer_that_opts_out_of_order_is_caught_reordering() {
    let (passed, last_line) = chaos("--without order");
    assert!(
        !passed && last_line.contains(" lost=0 repeated=0 ") && !last_line.contains("reordered=0")
    );
}
