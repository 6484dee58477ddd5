//! Reads a `mysql://` or `mariadb://` URL, with the options that Diesel's sync client takes.

use std::collections::HashMap;
use std::path::PathBuf;

use ferrybox_core::{Error, ErrorKind};
use mysql_async::{ClientIdentity, Conn, DriverError, Opts, OptsBuilder, SslOpts, UrlError};

use crate::dialect::{Complaint, Dialect, postgres};
use crate::driver::pools::CONNECTING;

const OWN_OPTIONS: [&str; 5] = ["ssl_mode", "ssl_ca", "ssl_cert", "ssl_key", "unix_socket"];

/// Everything that is needed to connect.
pub(super) struct Target {
    options: Opts,
    /// Whether it goes without TLS to a server that has none.
    may_go_without_tls: bool,
}

impl Target {
    /// Its errors never repeat the URL.
    pub(super) fn new(url: &str) -> Result<Self, String> {
        let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
        let (server, query) = after_scheme.split_once('?').unwrap_or((after_scheme, ""));
        let (mut own, mut others) = (HashMap::new(), vec!["prefer_socket=false"]);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let name = name.replace('-', "_").replace("sslmode", "ssl_mode");
            match OWN_OPTIONS.into_iter().find(|known| *known == name) {
                Some(name) => drop(own.insert(
                    name,
                    percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned(),
                )),
                None => others.push(pair),
            }
        }
        let parsed = Opts::from_url(&format!("mysql://{server}?{}", others.join("&"))).map_err(|error| match error {
            UrlError::UnknownParameter { param } if !query.contains('@') => format!("it has the unknown option {param:?}"),
            UrlError::InvalidParamValue { param, .. } => format!("its {param:?} is not valid"),
            _ => "it is not mysql://user:password@host:port/database; percent-encode any / ? # @ in the password".to_owned(),
        })?;
        if parsed.db_name().is_none() {
            return Err("it names no database, as in mysql://user@host/shop".to_owned());
        }
        let socket =
            own.get("unix_socket").map(String::as_str).or(parsed.socket()).map(str::to_owned);
        let asked = own.get("ssl_mode").map(|mode| mode.to_ascii_lowercase().replace('-', "_"));
        let mode = match (&asked, own.contains_key("ssl_ca"), parsed.ssl_opts().is_some()) {
            (Some(mode), ..) => mode.as_str(),
            (None, _, true) => "verify_identity",
            (None, true, _) => "verify_ca",
            (None, ..) if socket.is_some() => "disabled",
            (None, ..) => "preferred",
        };
        let options = OptsBuilder::from_opts(parsed).socket(socket).ssl_opts(tls(mode, &own)?);
        // The first as Diesel has it, and the second because Diesel has a cache of its own.
        let options = options.client_found_rows(true).stmt_cache_size(0).into();
        Ok(Self { options, may_go_without_tls: mode == "preferred" })
    }

    pub(super) fn address(&self) -> String {
        let server = || format!("{}:{}", self.options.ip_or_hostname(), self.options.tcp_port());
        self.options.socket().map_or_else(server, str::to_owned)
    }

    pub(super) async fn connect(&self) -> Result<Conn, Error> {
        let connected = match Conn::new(self.options.clone()).await {
            Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))
                if self.may_go_without_tls =>
            {
                Conn::new(OptsBuilder::from_opts(self.options.clone()).ssl_opts(None)).await
            }
            Err(error) => match self.under_its_own_name(&error) {
                Some(options) => Conn::new(options).await,
                None => Err(error),
            },
            connected => connected,
        };
        connected.map_err(|cause| match cause {
            // Oracle's server names a plugin at random for a login that it does not know.
            mysql_async::Error::Driver(DriverError::UnknownAuthPlugin { name }) => {
                let reason = format!(
                    "the login does not exist, or needs the plugin {name}, which the client lacks"
                );
                Error::new(ErrorKind::Denied, CONNECTING, reason)
            }
            cause => Error::new(kind_of(&cause), CONNECTING, cause),
        })
    }

    /// The client checks the name even when told not to, so it is given one that the certificate has.
    fn under_its_own_name(&self, error: &mysql_async::Error) -> Option<OptsBuilder> {
        let tls = self.options.ssl_opts().filter(|tls| tls.skip_domain_validation())?;
        let text = error.to_string();
        let name = text.split_once("DnsName(\"")?.1.split_once('"')?.0.replace('*', "any");
        let tls = tls.clone().with_danger_tls_hostname_override(Some(name));
        Some(OptsBuilder::from_opts(self.options.clone()).ssl_opts(tls))
    }
}

fn tls(mode: &str, own: &HashMap<&str, String>) -> Result<Option<SslOpts>, String> {
    let file = |name: &str| match own.get(name).map(PathBuf::from) {
        Some(path) if !path.is_file() => Err(format!("its {name} is not a file")),
        path => Ok(path),
    };
    let (authority, certificate, key) = (file("ssl_ca")?, file("ssl_cert")?, file("ssl_key")?);
    let (checks_chain, checks_name) =
        match mode {
            "disabled" => return Ok(None),
            // Whoever names an authority wants it checked.
            "preferred" | "required" => (authority.is_some(), false),
            "verify_ca" => (true, false),
            "verify_identity" => (true, true),
            _ => return Err(
                "its ssl_mode is not disabled, preferred, required, verify_ca or verify_identity"
                    .to_owned(),
            ),
        };
    let identity = match (certificate, key) {
        (Some(certificate), Some(key)) => Some(ClientIdentity::new(certificate.into(), key.into())),
        (None, None) => None,
        _ => return Err("it has only one of ssl_cert and ssl_key".to_owned()),
    };
    let has_own_authority = authority.is_some();
    let roots = match authority {
        Some(file) => vec![file.into()],
        None if checks_chain => {
            let of_system = rustls_native_certs::load_native_certs().certs;
            let is_usable = |one: &rustls::pki_types::CertificateDer<'_>| {
                rustls::RootCertStore::empty().add(one.clone()).is_ok()
            };
            of_system.into_iter().filter(is_usable).map(|one| one.to_vec().into()).collect()
        }
        None => Vec::new(),
    };
    // The client asks for the process's provider, and panics if two are built in and none is chosen.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let options =
        SslOpts::default().with_root_certs(roots).with_disable_built_in_roots(has_own_authority);
    let options = options
        .with_danger_accept_invalid_certs(!checks_chain)
        .with_danger_skip_domain_validation(!checks_name);
    Ok(Some(options.with_client_identity(identity)))
}

fn kind_of(error: &mysql_async::Error) -> ErrorKind {
    match error {
        mysql_async::Error::Server(refusal) => {
            let complaint = Complaint { state: Some(&refusal.state), text: &refusal.message };
            let kind = (Dialect::Mysql.rules().kind_of)(complaint);
            match kind.unwrap_or_else(|| postgres::kind_of_state(&refusal.state)) {
                ErrorKind::Invalid => ErrorKind::Unavailable,
                kind => kind,
            }
        }
        mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer) => ErrorKind::Setup,
        other if other.to_string().contains("certificate") => ErrorKind::Denied,
        _ => ErrorKind::Unavailable,
    }
}
