//! The authorities to trust, for AMQP and HTTPS alike.

use std::sync::Arc;

use ferrybox_core::{BoxError, Error, ErrorKind};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::config::Config;

/// It is named, since a program with two providers has no default.
fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated)]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn roots(config: &Config) -> Result<Vec<CertificateDer<'static>>, BoxError> {
    Ok(match &config.ca {
        Some(path) => CertificateDer::pem_file_iter(path)?.collect::<Result<_, _>>()?,
        None => rustls_native_certs::load_native_certs().certs,
    })
}

pub(crate) fn for_https(config: &Config) -> Result<ureq::tls::TlsConfig, BoxError> {
    let roots = if config.is_emulator { Vec::new() } else { roots(config)? };
    let roots = roots.iter().map(|root| ureq::tls::Certificate::from_der(root).to_owned());
    let tls = ureq::tls::TlsConfig::builder().unversioned_rustls_crypto_provider(provider());
    Ok(tls.root_certs(ureq::tls::RootCerts::Specific(Arc::new(roots.collect()))).build())
}

fn connector(
    config: &Config,
) -> Result<(tokio_rustls::TlsConnector, ServerName<'static>), BoxError> {
    let mut trusted = rustls::RootCertStore::empty();
    trusted.add_parsable_certificates(roots(config)?);
    let tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(trusted)
        .with_no_client_auth();
    Ok((Arc::new(tls).into(), config.host.trim_matches(['[', ']']).to_owned().try_into()?))
}

pub(crate) async fn secure(
    config: &Config,
    attempted: &str,
    socket: TcpStream,
) -> Result<TlsStream<TcpStream>, Error> {
    let (connector, name) =
        connector(config).map_err(|cause| Error::new(ErrorKind::Setup, attempted, cause))?;
    connector.connect(name, socket).await.map_err(|cause| {
        let kind = match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => ErrorKind::Setup,
            _ => ErrorKind::Unavailable,
        };
        Error::new(kind, attempted, cause)
    })
}
