//! libpq's TLS parameters, which tokio-postgres leaves to its user.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferrybox_core::BoxError;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, version};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::OWN_CONNECTIONS;
use super::certificates::Verifier;
use super::defaults::own_file;
use super::keywords::Parameters;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    Disable,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Prefer),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];
/// Each with its minor number.
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Debug, Default)]
pub(crate) struct TlsOptions {
    mode: Mode,
    /// `None` for the system's authorities.
    root: Option<PathBuf>,
    /// The client's certificate and its key.
    identity: Option<(PathBuf, PathBuf)>,
    versions: (Option<u8>, Option<u8>),
    hides_name: bool,
}

fn usual_file(name: &str) -> Option<PathBuf> {
    own_file(&format!(".postgresql/{name}"), name)
}

impl TlsOptions {
    pub(super) fn new(parameters: &Parameters) -> Result<Self, String> {
        let file =
            |name, usual| parameters.get(name).map(PathBuf::from).or_else(|| usual_file(usual));
        let of_old_flag = parameters.get("requiressl").filter(|flag| flag.starts_with('1'));
        let asked = parameters.choice("sslmode", &MODES)?.or(of_old_flag.map(|_| Mode::Require));
        let trusts_system = parameters.get("sslrootcert") == Some("system");
        let root = file("sslrootcert", "root.crt").filter(|_| !trusts_system);
        let mode = match asked.unwrap_or_default() {
            Mode::Disable => return Ok(Self { mode: Mode::Disable, ..Self::default() }),
            _ if trusts_system => Mode::VerifyFull,
            Mode::Require if root.is_some() => Mode::VerifyCa,
            mode => mode,
        };
        parameters.refuse("sslcertmode", &["allow", "disable"], OWN_CONNECTIONS)?;
        let identity = match (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key")) {
            _ if parameters.get("sslcertmode") == Some("disable") => None,
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (Some(_), None) if parameters.get("sslcert").is_some() => {
                return Err("`sslcert` needs `sslkey`".to_owned());
            }
            _ => None,
        };
        let oldest = parameters.choice("ssl_min_protocol_version", &VERSIONS)?;
        let versions = (oldest, parameters.choice("ssl_max_protocol_version", &VERSIONS)?);
        Ok(Self {
            mode,
            root,
            identity,
            versions,
            hides_name: parameters.get("sslsni") == Some("0"),
        })
    }

    /// Fails unless it can check all that libpq would.
    pub(super) fn check(&self, parameters: &Parameters) -> Result<(), BoxError> {
        if self.mode == Mode::VerifyCa && self.root.is_none() {
            return Err(format!("verify-ca needs {}", Parameters::label("sslrootcert")).into());
        }
        if self.verifies() {
            parameters.refuse("sslcrl", &[], OWN_CONNECTIONS)?;
            parameters.refuse("sslcrldir", &[], OWN_CONNECTIONS)?;
            if let Some(list) = usual_file("root.crl") {
                let reason = "a list of revoked certificates is not supported";
                return Err(format!("{list:?}: {reason}; {OWN_CONNECTIONS}").into());
            }
        }
        self.connector().map(drop)
    }

    fn verifies(&self) -> bool {
        matches!(self.mode, Mode::VerifyCa | Mode::VerifyFull)
    }

    pub(super) fn negotiation(&self) -> SslMode {
        match self.mode {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            _ => SslMode::Require,
        }
    }

    pub(crate) fn connector(&self) -> Result<MakeRustlsConnect, BoxError> {
        // ring is deprecated for lacking post-quantum key exchange, but builds with only a C compiler.
        // A provider that the application has installed comes first.
        #[allow(deprecated)]
        let provider = CryptoProvider::get_default()
            .cloned()
            .unwrap_or_else(|| ring::default_provider().into());
        let verifier = Verifier {
            roots: self.verifies().then(|| self.roots()).transpose()?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let allowed = self.versions.0.unwrap_or(2)..=self.versions.1.unwrap_or(3);
        let versions = [(2, &version::TLS12), (3, &version::TLS13)].into_iter();
        let versions = versions.filter_map(|(minor, one)| allowed.contains(&minor).then_some(one));
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions.collect::<Vec<_>>())
            .map_err(|_| "`ssl_max_protocol_version` must allow TLSv1.2 or TLSv1.3")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match &self.identity {
            Some((certificate, key)) => {
                let identity = SingleCertAndKey::from(identity(certificate, key, &provider)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
            None => builder.with_no_client_auth(),
        };
        // `sslnegotiation=direct` needs it.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        config.enable_sni = !self.hides_name;
        Ok(MakeRustlsConnect::new(config))
    }

    fn roots(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        match &self.root {
            Some(path) => certificates(path),
            None => Ok(rustls_native_certs::load_native_certs().certs),
        }
    }
}

fn identity(
    certificate: &Path,
    key: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, BoxError> {
    let private = PrivateKeyDer::from_pem_file(key).map_err(|error| {
        match std::fs::read_to_string(key).is_ok_and(|text| text.contains("ENCRYPTED")) {
            true => format!("sslkey {key:?} has a password, which is not supported; remove it with `openssl pkey`"),
            false => format!("sslkey {key:?}: {error}"),
        }
    })?;
    let pair = CertifiedKey::new(
        certificates(certificate)?,
        provider.key_provider.load_private_key(private)?,
    );
    // Any other error is for a certificate that rustls cannot read, and the server can.
    match pair.keys_match() {
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(format!("sslkey {key:?} is not the key of {certificate:?}").into())
        }
        _ => Ok(pair),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{path:?} has no PEM certificate")),
        read => read.map_err(|error| format!("{path:?}: {error}")),
    }
}
