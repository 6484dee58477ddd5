//! The examples, run as programs. `cargo test --workspace` builds them.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};
use ferrybox::Database;
use ferrybox_tests::servers::{Process, shared};
use ferrybox_tests::{eventually, http, unique};
use parking_lot::Mutex;

use crate::ms;

pub fn example(name: &str) -> Command {
    let mut command = Command::new(
        PathBuf::from(env!("CARGO_BIN_EXE_chaos")).with_file_name("examples").join(name),
    );
    command.env("LISTEN", "127.0.0.1:0").stdout(Stdio::piped());
    command
}

fn output_of(name: &str) -> Vec<String> {
    let output = example(name).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(str::to_owned).collect()
}

#[test]
fn welcome_email_tells_its_story() {
    let expected = [
        "rolled back the registration of spam@blocked.example (its domain is blocked): nothing is sent",
        "registering new@acme.example",
        "attempt 1: the mail server is busy, so the handler fails",
        "attempt 2: retried, and sent a welcome email to new@acme.example of acme",
        "delivered the same event again: the duplicate is skipped",
        "emails sent: [\"new@acme.example\"]",
    ];
    assert_eq!(output_of("welcome_email"), expected);
}

#[test]
fn reminders_cancels_one_and_runs_the_report() {
    let expected = [
        "cart 1 checked out, so its reminder is cancelled: InTime",
        "reminded the owner of cart 2",
        "cancelling the reminder for cart 2 now: TooLate",
        "not waiting until 07:00 for the report",
        "ran daily-report (0 7 * * *)",
    ];
    assert_eq!(output_of("reminders"), expected);
}

#[test]
fn reserve_slot_compensates_for_a_time_out() {
    let expected = [
        "booking 1 has 09:00",
        "booking 2 was refused: 09:00 is taken",
        "booking 3 timed out, and compensates",
        "released the slot of booking 3",
    ];
    assert_eq!(output_of("reserve_slot"), expected);
}

#[test]
fn order_saga_ships_compensates_and_refunds_a_late_payment() {
    let expected = [
        "order 1 is paid even before it is placed",
        "order 1: reserved",
        "order 1: shipped",
        "order 2 is paid, and has a bad address",
        "order 2: reserved",
        "order 2: the post refuses it",
        "order 2: released",
        "order 2: refunded",
        "order 3 is not paid in time",
        "order 3: reserved",
        "order 3: released",
        "order 3 is paid after all",
        "order 3: refunded",
    ];
    assert_eq!(output_of("order_saga"), expected);
}

async fn new_postgres_database() -> String {
    let (server, name) = (shared("POSTGRES_URL"), unique());
    AsyncPgConnection::establish(&server)
        .await
        .unwrap()
        .batch_execute(&format!("create database {name}"))
        .await
        .unwrap();
    let (base, options) = server.split_once('?').unwrap_or((&server, ""));
    format!("{}/{name}?{options}", base.rsplit_once('/').unwrap().0)
}

#[tokio::test(flavor = "multi_thread")]
async fn with_sqlx_bills_the_order_that_it_places() {
    let url = new_postgres_database().await;
    let mut shop = Process::spawn(example("with_sqlx").env("DATABASE_URL", url));
    assert_eq!([shop.line(), shop.line()], ["placed order 1", "billed order 1"]);
}

/// Kills the axum service and its worker in turn, under load.
pub async fn the_shop_survives_sigkill(transport: &str) {
    let url = new_postgres_database().await;
    let address = Arc::new(Mutex::new(String::new()));
    let start = |program: &str| {
        let mut command = example(program);
        command
            .env("DATABASE_URL", &url)
            .env("FERRYBOX_TRANSPORT", transport)
            .env("FERRYBOX_LEASE", "1s")
            .env("FERRYBOX_POLL", "100ms");
        let mut process = Process::spawn(
            command.env("FERRYBOX_HANDLERS_CRASH_LIMIT", "100").stderr(Stdio::null()),
        );
        let line = process.line();
        match line.strip_prefix("listening on ") {
            Some(listening) => listening.clone_into(&mut address.lock()),
            None => assert_eq!(line, "ready"),
        }
        process
    };
    let programs = ["orders_worker", "orders_api"];
    let mut running: Vec<_> = programs.map(start).into();
    let mut load = tokio::task::JoinSet::new();
    for address in std::iter::repeat_n(address.clone(), 4) {
        load.spawn(async move {
            loop {
                let (address, request) = (
                    address.lock().clone(),
                    format!("POST /customers/{}/orders", fastrand::u8(..10)),
                );
                let _ = http(&address, &request, &[], "").await;
                tokio::time::sleep(ms(30)).await;
            }
        });
    }
    let database = Database::new(&url).unwrap();
    let number = async |sql| database.query::<i64>(database.sql("test", sql)).await.unwrap()[0];
    for round in 0..8 {
        let before = number("select count(*) from shipments").await;
        eventually("orders are being shipped", async || {
            number("select count(*) from shipments").await > before + 10
        })
        .await;
        running.remove(round % 2);
        running.insert(round % 2, start(programs[round % 2]));
    }
    load.shutdown().await;

    let behind = "select (select sum(orders) from customers) - (select count(distinct (customer, number)) from shipments)";
    eventually("every committed order is shipped", async || number(behind).await == 0).await;
    let misplaced = "select count(*) from (select number, row_number() over (partition by customer order by id) from shipments) s
        where number <> row_number";
    assert_eq!(number(misplaced).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_shop_survives_sigkill_with_no_broker() {
    the_shop_survives_sigkill("memory:").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dashboard_example_has_failures_to_replay() {
    let mut shop = Process::spawn(&mut example("dashboard"));
    let link = shop.line();
    let (address, token) =
        link.trim_start_matches("http://").split_once("/ferrybox?token=").unwrap();
    let get = async |path: &str| {
        http(address, &format!("GET {path}"), &[&format!("authorization: Bearer {token}")], "")
            .await
            .unwrap()
    };
    eventually("a key is stuck", async || get("/ferrybox/api/status").await.contains("API key"))
        .await;
    eventually("an order is dead", async || {
        get("/ferrybox/api/dead-groups").await.contains("no delivery address")
    })
    .await;
    assert!(get("/readyz").await.starts_with("HTTP/1.0 200"));
}
