//! What a tired operator types.

use ferrybox::jiff::{SignedDuration, Timestamp};

use crate::operating::failing_shop;
use crate::{Shell, event};

#[tokio::test(flavor = "multi_thread")]
async fn a_length_of_time_means_the_past_and_the_question_names_the_filter() {
    let shell = Shell::new();
    let _kit = failing_shop(&shell).await;
    for past in [
        "2 hours ago",
        "2h",
        "-2h",
        "1d",
        "3 Days Ago",
        "yesterday",
        "2020-12-21",
        "2020-12-21 06:00",
    ] {
        assert_eq!(
            shell.json(&["dead", "discard", &format!("--until={past}"), "--yes"])["count"],
            0,
            "{past}"
        );
        assert_eq!(
            shell.json(&["dead", "discard", &format!("--since={past}"), "--dry-run"])["count"],
            3,
            "{past}"
        );
    }
    for unclear in ["2", "20201221", "in 2 hours ago", "soon", ""] {
        assert_eq!(
            shell.run(&["dead", "discard", "--until", unclear, "--yes"]).code,
            2,
            "{unclear}"
        );
    }
    let question = |since| {
        let asked =
            shell.command(&["dead", "discard", "--since", since]).env("TZ", "Asia/Tokyo").output();
        String::from_utf8(asked.unwrap().stderr).unwrap()
    };
    let asked = question("2020-12-21 06:00");
    assert!(
        asked.contains("since=\"2020-12-20T21:00:00Z\"") && asked.contains("test.sqlite"),
        "{asked}"
    );
    assert!(question("2020-12-21 06:00 UTC").contains("2020-12-21T06:00:00Z"));
    let tomorrow = (Timestamp::now() + SignedDuration::from_hours(24)).to_string();
    for future in ["in 2h", &tomorrow] {
        assert_eq!(shell.json(&["dead", "discard", "--until", future, "--dry-run"])["count"], 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_verdict_outlives_its_reader_and_a_near_name_is_pointed_out() {
    let shell = Shell::new();
    let _kit = failing_shop(&shell).await;
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(
        shell.command(&["status", "--check"]).stdout(writer).status().unwrap().code(),
        Some(4)
    );
    for (arguments, near) in [
        (&["dead", "replay", "--subscription", "chargee"][..], "\"charge\""),
        (&["dead", "list", "--type", "shop.place"], "\"shop.placed\""),
        (&["subscriptions", "pause", "Charge"], "\"charge\""),
        (&["schedules", "pause", "yearl"], "\"yearly\""),
    ] {
        assert!(shell.run(arguments).err.contains(near), "{arguments:?}");
    }
}

#[test]
fn a_mistyped_url_makes_no_file_and_is_never_echoed() {
    let shell = Shell(tempfile::tempdir().unwrap());
    let run = |arguments: &[&str]| {
        let output = shell.command(arguments).current_dir(shell.0.path()).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    for (arguments, reason) in [
        (&["migrate", "--database", "127.0.0.1:5432"][..], "server's address"),
        (&["migrate", "--database", "postgres:/app:secret@host/db"], "both slashes"),
        (&["migrate", "--database", "\"postgres://app:secret@host/db\""], "in quotes"),
        (&["migrate", "postgres://app:secret@host/db"], "unexpected argument"),
        (&["publish", "postgres://app:secret@host/db"], "could not read"),
    ] {
        let (code, said) = run(arguments);
        assert!(code == 2 && said.contains(reason) && !said.contains("secret"), "{said}");
    }
    assert_eq!(shell.0.path().read_dir().unwrap().count(), 0);
    assert!(run(&["migrate"]).1.starts_with("Created the SQLite file"));
    assert_eq!(run(&["migrate"]), (0, String::new()));
}

#[test]
fn a_near_miss_in_a_file_or_an_expression_gets_a_warning_and_text_never_runs_backwards() {
    let shell = Shell::new();
    let file = event("1", "\"a\u{202e}b\"").replace("\"k\"", "\"k\u{202e}\",\"tenant\":\"acme\"");
    let published = shell.feed(&["publish", "-"], file.as_bytes());
    assert!(
        published.code == 0 && published.err.contains("did you mean \"tenantid\""),
        "{}",
        published.err
    );
    let id = shell.json(&["messages"])["entries"][0]["id"].take();
    let id = id.as_str().unwrap();
    for arguments in [
        &["messages"][..],
        &["show", id],
        &["search", id, "--json"],
        &["export", "--state", "pending"],
    ] {
        let out = shell.run(arguments).out;
        assert!(out.contains("202e") && !out.contains('\u{202e}'), "{out}");
    }
    let quartz = shell.run(&["cron", "next", "0 0 9 ? * 2"]);
    assert!(
        quartz.out.contains("Tue") && quartz.err.starts_with("At 09:00, on Tuesday.\nwarning:")
    );
}
