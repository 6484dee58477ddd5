//! What a URL or a connection string says.

use std::path::PathBuf;
use std::time::Duration;

use ferrybox_core::Error;
use ferrybox_core::transport::BrokerUrl;

use crate::connection_string;
use crate::entity::Entity;
use crate::failure::bad_url;
use crate::login::Login;

const DEFAULT_SHARDS: u32 = 8;
/// What the service allows.
const LOCK_SECONDS: std::ops::RangeInclusive<u64> = 5..=300;

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) management_port: u16,
    /// An emulator has no TLS.
    pub(crate) is_emulator: bool,
    pub(crate) ca: Option<PathBuf>,
    pub(crate) login: Login,
    pub(crate) prefix: String,
    pub(crate) events: Entity,
    pub(crate) declare: bool,
    pub(crate) shards: u32,
    pub(crate) lock: Duration,
}

impl Config {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let mut url = BrokerUrl::parse(&connection_string::to_url(text)?, &["sb"])?;
        let is_emulator = url.take("emulator")?.unwrap_or(false);
        let (usual_port, usual_management_port) =
            if is_emulator { (5672, 5300) } else { (5671, 443) };
        let management_port = url.take("management_port")?.unwrap_or(usual_management_port);
        let lock = url.take("lock")?.unwrap_or(30);
        if !LOCK_SECONDS.contains(&lock) {
            return Err(bad_url("its option `lock` must be from 5 to 300 seconds"));
        }
        let login = login_of(&mut url)?;
        if url.identity.is_some() || url.replicas.is_some() {
            return Err(bad_url("Service Bus has no use for `cert`, `key` or `replicas`"));
        }
        url.finish(!is_emulator)?;
        let events = url.events.clone().unwrap_or_else(|| format!("{}.events", url.prefix));
        url.refuse_path("topic", &events)?;
        let [(host, port)] = &url.addresses[..] else {
            return Err(bad_url("a namespace has one address"));
        };
        Ok(Self {
            host: host.clone(),
            port: port.unwrap_or(usual_port),
            management_port,
            is_emulator,
            ca: url.ca,
            login,
            prefix: url.prefix,
            events: Entity::new(&events)?,
            declare: url.declare,
            shards: url.shards.unwrap_or(DEFAULT_SHARDS),
            lock: Duration::from_secs(lock),
        })
    }
}

fn login_of(url: &mut BrokerUrl) -> Result<Login, Error> {
    let (signature, file) = (url.take("signature")?, url.take_file("token_file")?);
    match (url.user.take(), url.password.take(), signature, file) {
        (None, None, None, None) => Ok(Login::Missing),
        (Some(policy), Some(key), None, None) => Ok(Login::Key { policy, key }),
        (None, None, Some(signature), None) => Ok(Login::Signature(signature)),
        (None, None, None, Some(file)) => Ok(Login::from_file(file)),
        (_, _, None, None) => Err(bad_url("it needs both a policy's name and its key")),
        _ => Err(bad_url("it has more than one login")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PORTAL: &str = "Endpoint=sb://shop.servicebus.windows.net/;SharedAccessKeyName=app;\
                          SharedAccessKey=hunter2+a/b=";

    #[test]
    fn a_connection_string_and_a_url_mean_the_same() {
        for text in [
            format!("{PORTAL};EntityPath=orders;shards=2"),
            format!(" {};\r\n entitypath = orders; shards=2;\n", PORTAL.replace("End", "end")),
            "sb://app:hunter2+a/b=@shop.servicebus.windows.net/?events=orders&shards=2".to_owned(),
        ] {
            let config = Config::parse(&text).unwrap();
            assert_eq!((&*config.host, config.port), ("shop.servicebus.windows.net", 5671));
            assert_eq!((config.events.to_string(), config.shards), ("orders".to_owned(), 2));
            let Login::Key { policy, key } = config.login else { panic!("no key in {text}") };
            assert_eq!((&*policy, &*key), ("app", "hunter2+a/b="));
        }
        let emulator = Config::parse(&format!("{PORTAL};UseDevelopmentEmulator=True")).unwrap();
        assert_eq!((emulator.port, emulator.management_port), (5672, 5300));
    }

    #[test]
    fn a_mistake_is_named_and_never_shows_the_key() {
        for (text, cause) in [
            ("SharedAccessKeyName=app;SharedAccessKey=hunter2".to_owned(), "no Endpoint"),
            (PORTAL.replace("Endpoint=", ""), "starts with Endpoint="),
            (PORTAL.replace(';', ","), "semicolons"),
            (format!("{PORTAL};hunter2"), "name=value"),
            (format!("{PORTAL};hunter2="), "unknown option"),
            (format!("{PORTAL};lock=1"), "from 5 to 300"),
            (format!("{PORTAL};TransportType=AmqpWebSockets"), "WebSockets"),
            (format!("\"{PORTAL}\""), "quotes"),
            (PORTAL.replace("sb://", "https://"), "sb://"),
            (PORTAL.replace("SharedAccessKeyName=app;", ""), "both"),
            ("sb://app:hunter2@shop/orders".to_owned(), "?events=NAME"),
        ] {
            let error = Config::parse(&text).err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
