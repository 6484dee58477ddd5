//! libpq's parameters, and the variables that stand in for them.

use std::collections::BTreeMap;

/// Each parameter, with its variable if it has one.
pub(super) const KEYWORDS: [(&str, &str); 52] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssdelegation", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("gsslib", ""),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_retries", ""),
    ("krbsrvname", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("max_protocol_version", ""),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("oauth_client_id", ""),
    ("oauth_client_secret", ""),
    ("oauth_issuer", ""),
    ("oauth_scope", ""),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("scram_client_key", ""),
    ("scram_server_key", ""),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", ""),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslkeylogfile", ""),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

pub(super) fn is_keyword(name: &str) -> bool {
    KEYWORDS.iter().any(|(keyword, _)| *keyword == name)
}

#[derive(Default)]
pub(super) struct Parameters {
    values: BTreeMap<&'static str, String>,
    /// Whether an unknown name may be the rest of a password.
    follows_password: bool,
}

impl Parameters {
    pub(super) fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        let Some((keyword, _)) = KEYWORDS.iter().find(|(keyword, _)| *keyword == name) else {
            let is_word = name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
            return Err(match is_word && !self.follows_password {
                true => format!("it has the unknown option `{name}`"),
                false => "it has an unknown option".to_owned(),
            });
        };
        self.follows_password = keyword.ends_with("password");
        self.values.insert(keyword, value);
        Ok(())
    }

    /// Takes from `defaults` what it lacks. An empty value is not lacking.
    pub(super) fn fill_from(&mut self, defaults: Self) {
        for (name, value) in defaults.values {
            self.values.entry(name).or_insert(value);
        }
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// How an error calls a parameter, whose value may have come from its variable.
    pub(super) fn label(name: &str) -> String {
        match KEYWORDS.iter().find(|(keyword, variable)| *keyword == name && !variable.is_empty()) {
            Some((_, variable)) => format!("`{name}` (or {variable})"),
            None => format!("`{name}`"),
        }
    }

    pub(super) fn number(&self, name: &str) -> Result<Option<i32>, String> {
        let bad = |_| format!("{} must be a whole number", Self::label(name));
        self.get(name).map(|value| value.trim().parse().map_err(bad)).transpose()
    }

    /// The meaning of one of a few words.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &str,
        words: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        // An empty word must not pass for the default, which may be weaker than the variable.
        let Some(value) = self.values.get(name) else { return Ok(None) };
        match words.iter().find(|(word, _)| word.eq_ignore_ascii_case(value)) {
            Some((_, meaning)) => Ok(Some(*meaning)),
            None => {
                let words: Vec<_> = words.iter().map(|(word, _)| *word).collect();
                Err(format!("{} must be one of {}", Self::label(name), words.join(", ")))
            }
        }
    }

    /// Fails if a parameter that cannot be honoured has another value than the `harmless` ones.
    pub(super) fn refuse(
        &self,
        name: &str,
        harmless: &[&str],
        way_out: &str,
    ) -> Result<(), String> {
        match self.get(name) {
            Some(value) if !harmless.contains(&value) => {
                Err(format!("{} is not supported as given; {way_out}", Self::label(name)))
            }
            _ => Ok(()),
        }
    }
}
