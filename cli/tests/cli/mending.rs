//! From an alert to the mend.

use ferrybox::AsyncSqliteConnection;
use ferrybox::diesel_async::{AsyncConnection, SimpleAsyncConnection};

use crate::Shell;
use crate::operating::failing_shop;

fn dead_ids(shell: &Shell) -> Vec<String> {
    let entries = shell.json(&["dead", "list"])["entries"].take();
    let id = |entry: &serde_json::Value| entry["id"].as_str().unwrap().to_owned();
    entries.as_array().unwrap().iter().rev().map(id).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_night_call_finds_the_cause_and_mends_it_in_steps() {
    let shell = Shell::new();
    let kit = failing_shop(&shell).await;
    let (out, dead) = (|arguments: &[&str]| shell.run(arguments).out, dead_ids(&shell));
    let found = out(&["search", "acme"]);
    assert!(found.contains("the bank is closed") && found.contains(" behind "), "{found}");
    let groups = shell.json(&["dead", "groups"])["groups"].take();
    let cause = groups[0]["filter"]["cause"].as_str().unwrap();
    assert!(groups[0]["count"] == 3 && out(&["dead", "groups"]).contains(cause));
    assert!(out(&["timeline", &dead[0]]).contains("\n   dead for charge, 2"));
    assert!(out(&["show", &dead[0]]).contains("Failed attempts:\n  charge, #1, 2"));

    let two = ["dead", "replay", "--cause", cause, "--limit", "2", "--rate", "50"];
    let planned = out(&[&two[..], &["--dry-run"]].concat());
    assert!(planned.starts_with("Would replay 2 dead messages.") && planned.contains(&dead[1]));
    assert_eq!((dead_ids(&shell), out(&two)), (dead.clone(), "Replayed 2 dead messages.\n".into()));
    let logged = shell.json(&["actions"])[0]["id"].take();
    assert_eq!(out(&["actions", logged.as_str().unwrap()]), dead[..2].join("\n") + "\n");

    let mut payload: serde_json::Value =
        serde_json::from_str(&out(&["dead", "edit", &dead[2], "--print"])).unwrap();
    assert_eq!(payload["card"], "***");
    payload["note"] = "mended".into();
    let edit = ["dead", "edit", &dead[2], "--payload", "-"];
    assert_eq!(
        (shell.run(&edit).code, shell.feed(&edit, payload.to_string().as_bytes()).code),
        (2, 0)
    );
    kit.run_until_idle().await;
    let shown = out(&["show", &dead[2]]);
    assert!(
        shown.contains("processed for charge") && shown.contains("Its payload until the edit"),
        "{shown}"
    );

    let edited_by =
        |editor| shell.command(&["dead", "edit", &dead[0]]).env("EDITOR", editor).output().unwrap();
    assert_eq!(edited_by("/bin/true").status.code(), Some(2));
    assert!(edited_by("/bin/sed -i s/globex/fine/").status.success());
    kit.run_until_idle().await;
    assert_eq!(dead_ids(&shell), [dead[1].clone()]);

    // A service that only receives has no history.
    let mut conn = AsyncSqliteConnection::establish(&shell.database()).await.unwrap();
    conn.batch_execute("pragma busy_timeout = 60000; delete from ferrybox_sent").await.unwrap();
    let shown = out(&["show", &dead[2]]);
    assert!(shown.contains("mended") && !shown.contains("\"4111"), "{shown}");
    let timeline = shell.run(&["timeline", &dead[2]]);
    assert!(timeline.code == 3 && timeline.err.contains("only the id"), "{}", timeline.err);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_export_is_published_again_only_if_nothing_is_masked() {
    let (shell, elsewhere) = (Shell::new(), Shell::new());
    let _kit = failing_shop(&shell).await;
    let (masked, dead) = (shell.run(&["export"]), dead_ids(&shell));
    assert!(!masked.out.contains("4111-") && masked.err.contains("masked in 3"), "{}", masked.err);
    for (text, reason) in [
        (&masked.out, "would get \"***\""),
        (&shell.run(&["show", &dead[0], "--json"]).out, "dead edit"),
    ] {
        let refused = elsewhere.feed(&["publish", "-"], text.as_bytes());
        assert!(refused.code == 2 && refused.err.contains(reason), "{}", refused.err);
    }
    let file = shell.0.path().join("dead.jsonl").display().to_string();
    let export = ["export", "--unmasked", "--output", &file];
    assert_eq!((shell.run(&export).code, shell.run(&export).code), (0, 2));
    assert_eq!(shell.json(&["actions"])[0]["action"], "export, unmasked, dead messages");
    assert_eq!(elsewhere.json(&["publish", &file])["ids"], serde_json::json!(dead));
    let again = elsewhere.run(&["export", "--state", "pending", "--unmasked"]).out;
    assert!(again.contains("4111-") && again == std::fs::read_to_string(&file).unwrap());

    let at_home = shell.run(&["publish", &file]);
    assert!(
        at_home.err.contains("stays dead") && at_home.err.contains("ferrybox dead edit"),
        "{}",
        at_home.err
    );
}
