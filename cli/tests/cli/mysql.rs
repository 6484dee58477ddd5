//! The command on MySQL.

use ferrybox_tests::servers::shared;
use ferrybox_tests::unique;

use crate::{Shell, event};

#[test]
fn it_migrates_publishes_and_finds_by_either_scheme() {
    let (shell, url) = (Shell::new(), shared("MYSQL_URL"));
    for url in [url.clone(), url.replacen("mysql:", "mariadb:", 1)] {
        let namespace = unique();
        let on = |arguments: &[&'static str]| {
            [arguments, &["--database", &url, "--namespace", &namespace]].concat()
        };
        assert!(shell.run(&on(&["migrate", "--print"])).out.contains("engine = InnoDB"));
        assert!(shell.run(&on(&["status"])).err.contains("migrate"));
        assert_eq!(shell.run(&on(&["migrate"])).code, 0);
        let published =
            shell.feed(&on(&["publish", "-"]), event("a", r#"{"sum":4711}"#).as_bytes());
        assert_eq!(published.code, 0, "{}", published.err);
        assert!(shell.run(&on(&["search", "4711"])).out.contains("shop.placed"));
        assert_eq!(shell.json(&on(&["doctor"]))["findings"], serde_json::json!([]));
    }
}
