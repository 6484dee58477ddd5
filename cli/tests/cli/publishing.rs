use crate::{Shell, event};

fn payloads(shell: &Shell) -> Vec<String> {
    let listed = shell.json(&["messages", "--state", "pending"]);
    let shown = |entry: &serde_json::Value| {
        shell.run(&["show", entry["id"].as_str().unwrap(), "--json"]).out
    };
    let data = |shown: String| {
        shown.split_once("\"data\":").unwrap().1.split_once("},\"payload\"").unwrap().0.to_owned()
    };
    listed["entries"].as_array().unwrap().iter().map(shown).map(data).collect()
}

#[test]
fn files_as_editors_save_them_give_the_same_events() {
    let (first, second) =
        (event("1", r#"{"name": "Größe 🚢"}"#), event("2", "18446744073709551615"));
    let lines = format!("{first}\n{second}\n");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let files = [
        lines.clone().into_bytes(),
        format!("\u{feff}\r\n{first}\r\n\r\n  \r\n\u{feff}{second}").into_bytes(),
        format!("[\r  {},\r  {second}\r]", first.replace(": ", ":\r\t")).into_bytes(),
        utf16(&format!("\u{feff}{}", lines.replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{lines}"), u16::to_be_bytes),
        utf16(&lines, u16::to_le_bytes),
    ];
    for file in files {
        let shell = Shell::new();
        assert_eq!(shell.feed(&["publish", "-"], &file).out, "Published 2 events.\n");
        assert_eq!(payloads(&shell), [r#"{"name":"Größe 🚢"}"#, "18446744073709551615"]);
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_nothing_is_published() {
    let (shell, good) = (Shell::new(), event("1", "{}"));
    let files = [
        (
            format!("{good}\n\n{}\n{good}", &good[..good.len() - 1]).into_bytes(),
            "line 3: it is not JSON",
        ),
        (
            format!("[\n{good},\n{}\n]", good.replace("\"id\"", "\"di\"")).into_bytes(),
            "line 3: it has no \"id\" attribute",
        ),
        (format!("[\n{good},\n{good}\n{good}]").into_bytes(), "line 4: it is not JSON"),
        (
            format!("{good}\n{}", event("2", &format!("\"{}\"", "x".repeat(1_000_000))))
                .into_bytes(),
            "line 2: it is 1000",
        ),
        (format!("{good}\n7").into_bytes(), "line 2: it is not a JSON object"),
        ([good.as_bytes(), b"\r\n\"caf\xe9\""].concat(), "line 2: it is not valid UTF-8"),
    ];
    for (file, reason) in files {
        let ran = shell.feed(&["publish", "-"], &file);
        assert!(ran.code == 2 && ran.err.contains(reason), "{}", ran.err);
    }
    assert!(shell.run(&["publish", "missing.json"]).err.contains("missing.json"));
    assert!(payloads(&shell).is_empty());
}

#[test]
fn a_file_of_many_parts_is_read_whole_in_any_layout() {
    let data = format!("\"{}\"", "é🚢".repeat(41));
    let events: Vec<_> = (0..2500).map(|id| event(&id.to_string(), &data)).collect();
    let lines = events.join("\r\n");
    let utf16 = lines.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [format!("[{}]", events.join(",")).into_bytes(), utf16] {
        let shell = Shell::new();
        assert_eq!(shell.feed(&["publish", "-"], &file).out, "Published 2500 events.\n");
        assert_eq!(shell.run(&["export", "--state", "pending"]).out.matches(&data).count(), 2500);
    }
    let (shell, cut) = (Shell::new(), format!("{lines}\r\n{{\"id\":"));
    assert!(
        shell.feed(&["publish", "-"], cut.as_bytes()).err.contains("line 2501: it is not JSON")
    );
    assert!(payloads(&shell).is_empty());
}

#[test]
fn a_destination_comes_back_from_an_export() {
    let (shell, member) = (Shell::new(), "{\"ferrydestination\":\"audit\",");
    shell.feed(&["publish", "-"], event("1", "1").replacen('{', member, 1).as_bytes());
    assert!(shell.run(&["export", "--state", "pending"]).out.starts_with(member));
}
