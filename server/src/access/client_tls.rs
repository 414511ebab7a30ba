//! Which servers the import and `terrace admin` trust. Cassandra's certificates are often self-signed, and often name no host.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::sign::SingleCertAndKey;
use tokio_rustls::rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, OtherError, SignatureScheme};
use webpki::EndEntityCert;

use super::certificate::Side;
use super::pem::{PemFile, identity};
use super::tls::crypto_provider;
use super::trust_store::{Accepted, CertificateRejection, TrustStore, sign_command};

/// A certificate that is not pinned must also name the host.
#[derive(Debug)]
struct ServerVerifier {
    flag: &'static str,
    trust: TrustStore,
    any_name: bool,
}

/// The TLS settings of one side. Its options begin with `flag`, which is `--from`, `--to` or `-`, and `own` is the client's certificate and key.
pub fn config(flag: &'static str, ca: &Path, own: Option<&Path>, any_name: bool) -> Result<Arc<ClientConfig>> {
    let setting = format!("{flag}-tls-ca");
    let trust = TrustStore::new(&setting, Side::Server, PemFile::read(&setting, ca)?.certificates()?)?;
    let config = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions()?;
    let config =
        config.dangerous().with_custom_certificate_verifier(Arc::new(ServerVerifier { flag, trust, any_name }));
    let Some(path) = own else { return Ok(config.with_no_client_auth().into()) };
    let file = PemFile::read(&format!("{flag}-tls-identity"), path)?;
    let (identity, warning) = identity(&file, &file, Side::Client)?;
    warning.iter().for_each(|warning| eprintln!("terrace: {warning}"));
    Ok(config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))).into())
}

/// The settings of a client that is never given a URL with TLS.
pub fn trusting_none() -> Result<ClientConfig> {
    let config = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions()?;
    Ok(config.with_root_certificates(tokio_rustls::rustls::RootCertStore::empty()).with_no_client_auth())
}

impl ServerVerifier {
    fn check_name(&self, certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), CertificateRejection> {
        let parsed = EndEntityCert::try_from(certificate);
        if self.any_name || parsed.as_ref().is_ok_and(|it| it.verify_is_valid_for_subject_name(name).is_ok()) {
            return Ok(());
        }
        let why = if parsed.is_ok() { "its subjectAltName lacks that" } else { "X.509 v1 has no subjectAltName" };
        let any_name = if self.flag == "--from" { "give --from-tls-any-name, " } else { "" };
        let (name, flag, sign) = (name.to_str(), self.flag, sign_command(Side::Server));
        let reason = format!(
            "its certificate is not valid for name {name:?}: {why}; {any_name}add the certificate itself to \
             {flag}-tls-ca, or make another with `{sign}`"
        );
        Err(CertificateRejection { kind: CertificateError::NotValidForName, reason })
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let outcome = self.trust.check(certificate, intermediates, now).and_then(|accepted| match accepted {
            Accepted::Pinned => Ok(()),
            Accepted::Signed => self.check_name(certificate, name),
        });
        outcome.map(|()| ServerCertVerified::assertion()).map_err(|refusal| OtherError(Arc::new(refusal)).into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.trust.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.trust.schemes()
    }
}
