//! `ferrybox sagas`.

use ferrybox::Database;
use ferrybox::testing::TestKit;
use ferrybox_tests::booking;

use crate::Shell;

#[tokio::test(flavor = "multi_thread")]
async fn instances_are_counted_listed_shown_and_aborted() {
    let shell = Shell::new();
    let mut kit = TestKit::on(&Database::new(&shell.database()).unwrap()).await;
    kit.start(|service| service.saga(booking::saga())).await;
    kit.publish(booking::asked("7")).await;
    kit.publish(booking::asked("8")).await;
    kit.publish(booking::confirmed("7")).await;
    let run = |line: &str| shell.run(&line.split(' ').collect::<Vec<_>>());

    assert!(run("sagas").out.contains("booking  Holding  2"));
    assert_eq!(run("sagas list booking --state Holding").out.lines().count(), 3);
    assert_eq!(run("sagas list --older-than 1h").out, "No instance matches.\n");
    assert!(run("sagas list bookin").err.contains("did you mean \"booking\""));
    let shown = run("sagas show booking 7").out;
    for part in [
        "\"card\": \"***\"",
        "Timers:\n  booking.waited",
        "Early messages:\n  booking.confirmed",
        "booking.asked: Holding",
    ] {
        assert!(shown.contains(part) && !shown.contains("4111"), "{shown}");
    }
    let codes = [
        "sagas show booking 9",
        "sagas abort booking 7",
        "sagas abort booking 7 --yes",
        "sagas abort booking 7 --yes",
    ];
    assert_eq!(codes.map(|line| run(line).code), [3, 2, 0, 2]);
    kit.assert_saga("booking", 7, "aborted").await;
}
