use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::{Error, ErrorKind, limits};

/// A broker's URL: `scheme://user:password@host:port,host:port/path?option=value`.
///
/// No error quotes it, since it may hold a password.
#[derive(Clone)]
#[non_exhaustive]
pub struct BrokerUrl {
    /// The scheme, in lower case.
    pub scheme: String,
    /// The user, decoded.
    pub user: Option<String>,
    /// The password, decoded.
    pub password: Option<String>,
    /// Each host, with its port if it has one.
    pub addresses: Vec<(String, Option<u16>)>,
    /// The path without its first slash, decoded.
    pub path: String,
    /// `prefix`: the start of every name on the broker. The default is `ferrybox`.
    pub prefix: String,
    /// `events`: the name of the exchange, topic or stream, if not the usual one.
    pub events: Option<String>,
    /// `declare`: whether to create what is missing. The default is true.
    pub declare: bool,
    /// `shards`: among how many partitions or queues keys are spread.
    pub shards: Option<u32>,
    /// `replicas`: how many copies a cluster keeps.
    pub replicas: Option<u32>,
    /// `ca`: a PEM file with the authority to trust.
    pub ca: Option<PathBuf>,
    /// `cert` and `key`: PEM files with the client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    options: BTreeMap<String, String>,
}

fn invalid(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Setup, "use the transport URL", reason.into())
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl BrokerUrl {
    /// Parses a URL that has one of these schemes.
    pub fn parse(url: &str, schemes: &[&str]) -> Result<Self, Error> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        if !schemes.contains(&scheme.as_str()) {
            return Err(invalid(format!("it must start with {}://", schemes.join(":// or "))));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let rest = join_urls(&scheme, rest)?;
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", &rest));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, password) =
            credentials.split_once(':').map_or((credentials, None), |(a, b)| (a, Some(b)));
        let pair = |pair: &str| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            (decode(name), decode(value))
        };
        let mut url = Self {
            scheme,
            user: (!user.is_empty()).then(|| decode(user)),
            password: password.map(decode),
            addresses: hosts.split(',').map(address).collect::<Result<_, _>>()?,
            path: decode(path),
            prefix: "ferrybox".to_owned(),
            events: None,
            declare: true,
            shards: None,
            replicas: None,
            ca: None,
            identity: None,
            options: query.split('&').filter(|pair| !pair.is_empty()).map(pair).collect(),
        };
        url.take_common_options()?;
        Ok(url)
    }

    fn take_common_options(&mut self) -> Result<(), Error> {
        if let Some(prefix) = self.take("prefix")? {
            self.prefix = prefix;
        }
        self.events = self.take("events")?;
        for name in [&self.prefix].into_iter().chain(&self.events) {
            limits::check_name("broker object", name)?;
        }
        self.declare = self.take("declare")?.unwrap_or(true);
        (self.shards, self.replicas) = (self.take("shards")?, self.take("replicas")?);
        for (name, value, most) in [("shards", self.shards, 1024), ("replicas", self.replicas, 9)] {
            if value.is_some_and(|value| !(1..=most).contains(&value)) {
                return Err(invalid(format!("its option `{name}` must be from 1 to {most}")));
            }
        }
        self.ca = self.take_file("ca")?;
        self.identity = match (self.take_file("cert")?, self.take_file("key")?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => return Err(invalid("its options `cert` and `key` must be given together")),
        };
        Ok(())
    }

    /// Removes and parses one of the transport's own options.
    pub fn take<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, Error> {
        let bad = |_| invalid(format!("its option `{name}` has a value of the wrong form"));
        self.options.remove(name).map(|value| value.parse().map_err(bad)).transpose()
    }

    /// Removes an option that names a file, which must be readable.
    pub fn take_file(&mut self, name: &str) -> Result<Option<PathBuf>, Error> {
        let Some(path) = self.take::<PathBuf>(name)? else { return Ok(None) };
        std::fs::File::open(&path)
            .map_err(|error| invalid(format!("its `{name}` file {path:?}: {error}")))?;
        Ok(Some(path))
    }

    /// Removes every option whose name `wanted` accepts.
    pub fn take_matching(&mut self, wanted: impl Fn(&str) -> bool) -> BTreeMap<String, String> {
        let taken;
        (taken, self.options) =
            std::mem::take(&mut self.options).into_iter().partition(|(name, _)| wanted(name));
        taken
    }

    /// Fails if an option is left that nothing took, or if certificates come with `uses_tls` false.
    pub fn finish(&self, uses_tls: bool) -> Result<(), Error> {
        if !uses_tls && (self.ca.is_some() || self.identity.is_some()) {
            return Err(invalid("it has certificates, but its scheme is not the one for TLS"));
        }
        match self.options.keys().next() {
            Some(name) if name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') => {
                Err(invalid(format!("it has the unknown option `{name}`")))
            }
            Some(_) => Err(invalid("it has an unknown option")),
            None => Ok(()),
        }
    }

    /// Fails if it has a path, which would look like the name of the events' topic or stream.
    pub fn refuse_path(&self, what: &str, events: &str) -> Result<(), Error> {
        match self.path.is_empty() || self.path == events {
            true => Ok(()),
            false => Err(invalid(format!(
                "a path does not name the {what}; remove it to use {events:?}, or give `?events=NAME`"
            ))),
        }
    }

    /// Each address as `host:port`.
    pub fn host_ports(&self, default_port: u16) -> Vec<String> {
        self.addresses
            .iter()
            .map(|(host, port)| format!("{host}:{}", port.unwrap_or(default_port)))
            .collect()
    }
}

/// Makes one list of addresses of `a:1,scheme://b:2`, which is how NATS lists its servers.
fn join_urls(scheme: &str, rest: &str) -> Result<String, Error> {
    let separator = format!(",{scheme}://");
    if !rest.contains(&separator) {
        let hosts = rest.rsplit('@').next().unwrap_or_default();
        return match hosts.contains(',') && hosts.contains("://") {
            true => Err(invalid("all its addresses must have the same scheme, with no spaces")),
            false => Ok(rest.to_owned()),
        };
    }
    let mut urls = rest.split(&separator).map(|url| url.rsplit_once('@').unwrap_or(("", url)));
    let (credentials, first) = urls.next().unwrap_or_default();
    let mut joined = format!("{credentials}@{first}");
    for (others, address) in urls {
        if !["", credentials].contains(&others) {
            return Err(invalid("its addresses have different logins; give one, on the first"));
        }
        joined = format!("{},{address}", joined.trim_end_matches('/'));
    }
    Ok(joined)
}

fn address(text: &str) -> Result<(String, Option<u16>), Error> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, Some(port.parse())),
        None => (text, None),
    };
    match port.transpose() {
        Ok(port) if !host.is_empty() => Ok((host.to_owned(), port)),
        _ => Err(invalid(
            "each address must be host or host:port; percent-encode a `?` in a password",
        )),
    }
}

opaque_debug!(BrokerUrl);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_credentials_several_addresses_and_options() {
        let mut url =
            BrokerUrl::parse("amqp://app:p%40ss/w@a:1,[::1],b/%2Fv?shards=2&x=7", &["amqp"])
                .unwrap();
        assert_eq!((url.user.as_deref(), url.password.as_deref()), (Some("app"), Some("p@ss/w")));
        assert_eq!(url.host_ports(9), ["a:1", "[::1]:9", "b:9"]);
        assert_eq!((url.path.as_str(), url.shards), ("/v", Some(2)));
        assert!(url.finish(false).unwrap_err().to_string().contains("unknown option `x`"));
        assert_eq!(url.take("x").unwrap(), Some(7));
        assert!(url.finish(false).is_ok());
    }

    #[test]
    fn reads_a_list_of_whole_urls() {
        let parse = |url| BrokerUrl::parse(url, &["nats"]);
        let url = parse("nats://u:p@a:1/,nats://u:p@b,nats://c:3?shards=2").unwrap();
        assert_eq!(url.host_ports(9), ["a:1", "b:9", "c:3"]);
        assert_eq!((url.password.as_deref(), url.shards), (Some("p"), Some(2)));
        assert!(
            parse("nats://u:p@a,nats://v:p@b").unwrap_err().reason().contains("different logins")
        );
        assert!(parse("nats://a,tls://b").unwrap_err().reason().contains("same scheme"));
    }

    #[test]
    fn no_error_shows_the_password() {
        for url in [
            "kafka://u:hunter2@h",
            "amqp://u:hunter2",
            "amqp://u:hunter2?x@h",
            "amqp://u:hunter2@h?shards=0",
        ] {
            let error = BrokerUrl::parse(url, &["amqp"]).unwrap_err();
            assert!(!format!("{error:?}").contains("hunter2"), "{error}");
        }
    }
}
