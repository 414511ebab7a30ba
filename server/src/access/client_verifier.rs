//! Checks clients' certificates during the handshake.

use std::cell::Cell;

use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::trust_store::TrustStore;

tokio::task_local! {
    /// Why the current handshake's certificate was refused. An error of `rustls` can choose the alert for the client or
    /// carry a reason, but not both.
    static REASON: Cell<Option<String>>;
}

/// Runs a handshake, and also gives the reason if a [`ClientVerifier`] refused the certificate.
pub async fn with_reason<T>(handshake: impl Future<Output = T>) -> (T, Option<String>) {
    REASON.scope(Cell::new(None), async { (handshake.await, REASON.with(Cell::take)) }).await
}

#[derive(Debug)]
pub struct ClientVerifier {
    trust: TrustStore,
    issuers: Vec<DistinguishedName>,
}

impl ClientVerifier {
    pub fn new(trust: TrustStore) -> Self {
        // The list must fit one message of the handshake. With none, a client offers whatever it has.
        let issuers = trust.issuers();
        let fits = issuers.iter().map(|name| name.as_ref().len() + 2).sum::<usize>() < 30_000;
        Self { trust, issuers: if fits { issuers } else { Vec::new() } }
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.issuers
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.trust.check(certificate, intermediates, now).map(|_| ClientCertVerified::assertion()).map_err(|refusal| {
            let _ = REASON.try_with(|reason| reason.set(Some(refusal.reason)));
            refusal.kind.into()
        })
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
