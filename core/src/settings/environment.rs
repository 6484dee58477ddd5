use serde_json::{Map, Value};

use super::Settings;
use crate::{Error, ErrorKind};

const PREFIX: &str = "FERRYBOX_";
const SECTIONS: [&str; 3] = ["handlers", "relay", "retention"];
const TABLES: [&str; 5] = ["retry", "limit", "tenant_limit", "breaker", "tenant_breaker"];
/// Variables under the prefix that belong to the command line and the test servers.
const NOT_SETTINGS: [&str; 4] = ["test_", "dashboard_", "namespace", "log"];

impl Settings {
    /// Reads settings from `FERRYBOX_*` variables: `relay.batch` is `FERRYBOX_RELAY_BATCH`, and a
    /// list is joined by commas, as in `FERRYBOX_HANDLERS_RETRY_WAITS=1s,30s`.
    pub fn from_env() -> Result<Self, Error> {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::from_vars(std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
    }

    /// Like [`from_env`](Self::from_env), on the given variables.
    pub fn from_vars(variables: impl IntoIterator<Item = (String, String)>) -> Result<Self, Error> {
        let mut root = Map::new();
        for (variable, text) in variables {
            let Some(name) = variable.strip_prefix(PREFIX).map(str::to_ascii_lowercase) else {
                continue;
            };
            if text.trim().is_empty()
                || is_from_kubernetes(&name)
                || NOT_SETTINGS.iter().any(|other| name.starts_with(other))
            {
                continue;
            }
            let path = path(&name);
            insert(&mut root, &path, value(&name, text.trim())).ok_or_else(|| {
                Error::new(ErrorKind::Setup, format!("load {variable}"), "it names a section")
            })?;
        }
        Self::load(Value::Object(root))
    }
}

/// Each pod gets such variables for a Service whose name starts with `ferrybox`.
fn is_from_kubernetes(name: &str) -> bool {
    name.split('_').any(|word| matches!(word, "port" | "service"))
}

fn path(name: &str) -> Vec<&str> {
    let Some((section, rest)) =
        name.split_once('_').filter(|(section, _)| SECTIONS.contains(section))
    else {
        return vec![name];
    };
    let within = |table: &'static str| {
        Some(vec![section, table, rest.strip_prefix(table)?.strip_prefix('_')?])
    };
    TABLES.into_iter().find_map(within).unwrap_or_else(|| vec![section, rest])
}

fn value(name: &str, text: &str) -> Value {
    if name.ends_with("_waits") {
        return text.split(',').map(str::trim).collect();
    }
    match serde_json::from_str(text) {
        Ok(scalar @ (Value::Number(_) | Value::Bool(_))) => scalar,
        _ => text.into(),
    }
}

fn insert(mut table: &mut Map<String, Value>, path: &[&str], value: Value) -> Option<()> {
    let (field, sections) = path.split_last()?;
    for section in sections {
        table = table.entry(*section).or_insert_with(|| Map::new().into()).as_object_mut()?;
    }
    table.insert((*field).to_owned(), value).is_none().then_some(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Breaker, Limit, RetryPolicy};

    fn load(variables: &[(&str, &str)]) -> Result<Settings, Error> {
        Settings::from_vars(variables.iter().map(|(a, b)| (a.to_string(), b.to_string())))
    }

    #[test]
    fn variables_reach_every_level() {
        let settings = load(&[
            ("PATH", "/bin"),
            ("FERRYBOX_RELAY_PORT_80_TCP", "tcp://10.0.0.7:80"),
            ("FERRYBOX_RELAY_SERVICE_HOST", "10.0.0.7"),
            ("FERRYBOX_TEST_POSTGRES_URL", "x"),
            ("FERRYBOX_TRANSPORT", "amqp://app:hunter2@mq"),
            ("FERRYBOX_RELAY_BATCH", "50"),
            ("FERRYBOX_HANDLERS_IDEMPOTENT", "true"),
            ("FERRYBOX_HANDLERS_RETRY_WAITS", "1s, 30s"),
            ("FERRYBOX_HANDLERS_TENANT_LIMIT_AT_ONCE", "4"),
            ("FERRYBOX_HANDLERS_BREAKER_FAILURES", "20"),
            ("FERRYBOX_RETENTION_SENT", "off"),
            ("FERRYBOX_RETENTION_PROCESSED", "7d"),
        ])
        .unwrap();
        assert_eq!(settings.transport.as_str(), "amqp://app:hunter2@mq");
        assert!(!format!("{settings:?}").contains("hunter2"));
        assert_eq!(settings.relay.batch, 50);
        assert!(settings.handlers.idempotent);
        assert_eq!(settings.handlers.retry, RetryPolicy::waits([1, 30].map(Duration::from_secs)));
        assert_eq!(settings.handlers.tenant_limit, Limit::at_once(4));
        assert_eq!(settings.handlers.breaker, Some(Breaker::after(20)));
        assert_eq!(settings.retention.sent, None);
        assert_eq!(settings.retention.processed, Duration::from_secs(7 * 86_400));
    }

    #[test]
    fn more_attempts_for_the_relay_keep_its_own_waits() {
        let settings = load(&[("FERRYBOX_RELAY_RETRY_ATTEMPTS", "10")]).unwrap();
        assert_eq!(settings.relay.retry, Settings::default().relay.retry.attempts(10));
    }

    #[test]
    fn a_bad_setting_is_named() {
        let error = |name, value| load(&[(name, value)]).unwrap_err().to_string();
        assert!(error("FERRYBOX_RELAY_BATHC", "1").contains("`relay.bathc`"));
        assert!(error("FERRYBOX_RELAY_BATCH", "0").contains("`relay.batch`: 0 is not from 1 to"));
        assert!(
            error("FERRYBOX_HANDLERS_LIMIT_CALLS", "5").contains("`handlers.limit`: a rate needs")
        );
        assert!(error("FERRYBOX_POLL", "5").contains("`poll`"));
        assert!(error("FERRYBOX_POLL", "5").contains("such as \"30s\""));
        assert!(error("FERRYBOX_HANDLERS_RETRY_ATTEMPTS", "0").contains("`handlers.retry`"));
    }

    #[test]
    fn an_error_in_a_file_does_not_quote_its_line() {
        let file = toml::Deserializer::parse("transprot = 'amqp://app:hunter2@mq'").unwrap();
        let error = Settings::load(file).unwrap_err().to_string();
        assert!(error.contains("transprot") && !error.contains("hunter2"), "{error}");
    }
}
