//! Checks a server's certificate as libpq does.
//!
//! rustls comes first. It refuses three things that the recipes in PostgreSQL's manual make: an
//! X.509 version 1 certificate, an authority as the server's own certificate, and a name that is only
//! in the common name. Only those are checked here.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::certificate::Version;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Encode, EncodeValue};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::{Certificate, TbsCertificate};

const LONGEST_CHAIN: u8 = 8;

/// Checks as much as the mode asks for. With no roots it only encrypts.
#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) roots: Option<Vec<CertificateDer<'static>>>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

fn parse(certificate: &CertificateDer<'_>) -> Option<Certificate> {
    Certificate::from_der(certificate).ok()
}

fn is_current(certificate: &Certificate, now: UnixTime) -> bool {
    let validity = certificate.tbs_certificate.validity;
    let [from, until] = [validity.not_before, validity.not_after].map(|at| at.to_unix_duration());
    (from.as_secs()..=until.as_secs()).contains(&now.as_secs())
}

/// How many authorities may be below it, if it is one.
fn authority_depth(content: &TbsCertificate) -> Option<u8> {
    let (_, limits) = content.get::<BasicConstraints>().ok()??;
    let may_sign = content.get::<KeyUsage>().ok()?.is_none_or(|(_, usage)| usage.key_cert_sign());
    (limits.ca && may_sign).then(|| limits.path_len_constraint.unwrap_or(u8::MAX))
}

/// Whether it may serve, and demands no check that is not made here.
fn is_plain(content: &TbsCertificate) -> bool {
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let mut extensions = content.extensions.iter().flatten();
    let may_serve =
        |(_, usage): (_, ExtendedKeyUsage)| usage.0.contains(&rfc5280::ID_KP_SERVER_AUTH);
    extensions.all(|one| {
        one.extn_id != NameConstraints::OID && (!one.critical || known.contains(&one.extn_id))
    }) && content.get().is_ok_and(|usage| usage.is_none_or(may_serve))
}

fn value_of(part: &impl EncodeValue) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    part.encode_value(&mut bytes).ok().map(|()| bytes)
}

fn is_signed_by<'a>(
    signer: &Certificate,
    mut algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let kind = value_of(&key.algorithm);
    algorithms.any(|one| {
        kind.as_deref() == Some(&*one.public_key_alg_id())
            && one.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
    })
}

/// libpq's rule: the common name counts unless there is another name of the host's own kind.
fn has_name(content: &TbsCertificate, host: &str) -> bool {
    let matches = |name: &[u8]| match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest.as_bytes()),
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    };
    let Ok(others) = content.get::<SubjectAltName>() else { return false };
    let (is_address, mut has_own_kind) = (host.parse::<IpAddr>().is_ok(), false);
    for other in others.iter().flat_map(|(_, names)| &names.0) {
        match other {
            GeneralName::DnsName(name) if matches(name.as_bytes()) => return true,
            GeneralName::DnsName(_) => has_own_kind |= !is_address,
            GeneralName::IpAddress(_) => has_own_kind |= is_address,
            _ => {}
        }
    }
    let mut parts = content.subject.0.iter().flat_map(|part| part.0.iter());
    let common = parts.find(|part| part.oid == rfc4519::COMMON_NAME);
    !has_own_kind && common.is_some_and(|name| matches(name.value.value()))
}

impl Verifier {
    fn has_issued(&self, issuer: &Certificate, certificate: &Certificate) -> bool {
        let kind = value_of(&certificate.signature_algorithm);
        let all = self.algorithms.all.iter();
        let fitting = all.filter(|one| kind.as_deref() == Some(&*one.signature_alg_id()));
        let (content, signature) =
            (&certificate.tbs_certificate, certificate.signature.raw_bytes());
        content.issuer == issuer.tbs_certificate.subject
            && content
                .to_der()
                .is_ok_and(|signed| is_signed_by(issuer, fitting, &signed, signature))
    }

    fn leads_to_root(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        roots: &[Certificate],
        now: UnixTime,
    ) -> bool {
        let is_usable = |one: &Certificate| is_current(one, now) && is_plain(&one.tbs_certificate);
        let mut last = leaf;
        for below in (0..LONGEST_CHAIN).take_while(|_| is_usable(leaf)) {
            let allows = |one: &Certificate| authority_depth(&one.tbs_certificate) >= Some(below);
            let is_issuer = |one: &&Certificate| self.has_issued(one, last) && is_usable(one);
            let is_old = |one: &Certificate| one.tbs_certificate.version == Version::V1;
            if roots
                .iter()
                .filter(is_issuer)
                .any(|root| allows(root) || is_old(root) || root == leaf)
            {
                return true;
            }
            match intermediates.iter().filter(is_issuer).find(|one| allows(one)) {
                Some(issuer) => last = issuer,
                None => break,
            }
        }
        false
    }

    fn verify_chain(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        roots: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let is_unusual = |leaf: &Certificate| {
            let limits = leaf.tbs_certificate.get::<BasicConstraints>().ok().flatten();
            leaf.tbs_certificate.version == Version::V1
                || limits.is_some_and(|(_, limits)| limits.ca)
        };
        let Some(leaf) = parse(leaf).filter(is_unusual) else {
            let mut store = RootCertStore::empty();
            let is_valid = |root: &&_| parse(root).is_none_or(|root| is_current(&root, now));
            store.add_parsable_certificates(roots.iter().filter(is_valid).cloned());
            let (leaf, all) = (ParsedCertificate::try_from(leaf)?, self.algorithms.all);
            return verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &store,
                intermediates,
                now,
                all,
            );
        };
        let intermediates: Vec<_> = intermediates.iter().filter_map(parse).collect();
        let roots: Vec<_> = roots.iter().filter_map(parse).collect();
        match self.leads_to_root(&leaf, &intermediates, &roots, now) {
            true => Ok(()),
            false if is_current(&leaf, now) => Err(CertificateError::UnknownIssuer.into()),
            false => Err(CertificateError::Expired.into()),
        }
    }

    /// `usual` cannot read the key of a version 1 certificate.
    fn verify_handshake(
        &self,
        usual: Result<HandshakeSignatureValid, Error>,
        (message, certificate): (&[u8], &CertificateDer<'_>),
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let is_old = |one: &Certificate| one.tbs_certificate.version == Version::V1;
        let Some(signer) = parse(certificate).filter(is_old) else { return usual };
        let of_scheme =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        match is_signed_by(
            &signer,
            of_scheme.flat_map(|(_, all)| *all),
            message,
            signed.signature(),
        ) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        self.verify_chain(leaf, intermediates, roots, now)?;
        let named =
            ParsedCertificate::try_from(leaf).and_then(|one| verify_server_name(&one, name));
        if self.checks_name && named.is_err() {
            // rustls has held only the other names to an authority's name constraints.
            let constrains = |one: Certificate| {
                !matches!(one.tbs_certificate.get::<NameConstraints>(), Ok(None))
            };
            let is_constrained =
                intermediates.iter().chain(roots).filter_map(parse).any(constrains);
            let is_named = |leaf: Certificate| has_name(&leaf.tbs_certificate, &name.to_str());
            if is_constrained || !parse(leaf).is_some_and(is_named) {
                return Err(CertificateError::NotValidForName.into());
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let usual = verify_tls12_signature(message, certificate, signed, &self.algorithms);
        self.verify_handshake(usual, (message, certificate), signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let usual = verify_tls13_signature(message, certificate, signed, &self.algorithms);
        self.verify_handshake(usual, (message, certificate), signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
