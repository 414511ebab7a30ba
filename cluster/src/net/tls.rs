//! TLS 1.3 between nodes, with no certificates to manage.
//!
//! A node makes itself a certificate at each start, and trusts anyone's. What shows the other end to be a node of the
//! cluster is the handshake that follows, which ties the secret to this very session.

use std::io;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::host::Socket;

const NAME: &str = "terrace";
const EXPORTER_LABEL: &[u8] = b"EXPORTER-Channel-Binding";

/// A value that only the two ends of one session know.
pub type Binding = [u8; 32];

pub struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Tls {
    pub fn new() -> io::Result<Self> {
        let own = rcgen::generate_simple_self_signed([NAME.to_owned()]).map_err(io::Error::other)?;
        let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
        Self::with(own.cert.der().clone(), key).map_err(io::Error::other)
    }

    fn with(certificate: CertificateDer<'static>, key: PrivateKeyDer<'static>) -> Result<Self, Error> {
        #[expect(
            deprecated,
            reason = "for having no post-quantum key exchange; the provider that has is slow to build"
        )]
        let provider = Arc::new(crypto::ring::default_provider());
        let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
        let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS13])?;
        let server = server.with_no_client_auth().with_single_cert(vec![certificate], key)?;
        let client = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13])?;
        let client = client.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    pub(super) async fn connect(&self, socket: Box<dyn Socket>) -> io::Result<(Box<dyn Socket>, Binding)> {
        let socket = self.connector.connect(ServerName::try_from(NAME).map_err(io::Error::other)?, socket).await?;
        let binding = socket.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None);
        Ok((Box::new(socket), binding.map_err(io::Error::other)?))
    }

    pub(super) async fn accept(&self, socket: Box<dyn Socket>) -> io::Result<(Box<dyn Socket>, Binding)> {
        let socket = self.acceptor.accept(socket).await?;
        let binding = socket.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None);
        Ok((Box::new(socket), binding.map_err(io::Error::other)?))
    }
}

#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
