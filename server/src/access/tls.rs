//! TLS 1.2 and 1.3 on either port.
//!
//! The files are read again every few seconds, so a renewed certificate needs no restart. A connection keeps the
//! certificates that it began with.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use metrics::{Counter, counter, describe_counter};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::server::NoServerSessionStorage;
use tokio_rustls::rustls::sign::SingleCertAndKey;
use tokio_rustls::server::TlsStream;
use tracing::{info, warn};

use super::certificate::{Certificate, Side};
use super::client_verifier::{ClientVerifier, with_reason};
use super::handshake_log::{ReasonLimiter, explain};
use super::pem::{PemFile, identity};
use super::trust_store::TrustStore;

const RELOAD_PERIOD: Duration = Duration::from_secs(2);

/// The settings under `tls`.
#[derive(Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If present, a client must show one of these certificates, or one that comes from them.
    pub client_ca: Option<PathBuf>,
    pub handshake_timeout: Duration,
}

/// What a handshake has settled.
pub struct TlsSession {
    pub protocol: String,
    pub cipher_suite: String,
    /// The names in the client's certificate, which has been verified.
    pub identities: Vec<String>,
}

impl TlsSession {
    pub fn of(stream: &TlsStream<TcpStream>) -> Self {
        let (_, connection) = stream.get_ref();
        let certificate = connection.peer_certificates().and_then(|chain| Certificate::parse(chain.first()?));
        let suite = connection.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str());
        Self {
            protocol: connection.protocol_version().and_then(|it| it.as_str()).unwrap_or_default().replace('_', "."),
            cipher_suite: suite.unwrap_or_default().replace("TLS13_", "TLS_"),
            identities: certificate.map(|certificate| certificate.identities()).unwrap_or_default(),
        }
    }
}

/// Wraps connections in TLS.
pub struct Tls {
    acceptor: watch::Receiver<TlsAcceptor>,
    timeout: Duration,
    failures: Counter,
    warnings: Mutex<ReasonLimiter>,
}

impl Tls {
    /// Loads the files, and starts a task that reloads them when they change.
    pub fn start(files: TlsFiles) -> Result<Arc<Self>> {
        let contents = files.read()?;
        let (sender, acceptor) = watch::channel(contents.acceptor()?);
        describe_counter!("terrace_tls_handshake_failures_total", "Connections that did not get through TLS.");
        let (timeout, failures) = (files.handshake_timeout, counter!("terrace_tls_handshake_failures_total"));
        tokio::spawn(files.watch(contents, sender));
        Ok(Arc::new(Self { acceptor, timeout, failures, warnings: Mutex::default() }))
    }

    /// Does the handshake.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let (client, handshake) = (socket.peer_addr()?, self.acceptor.borrow().accept(socket));
        let (outcome, reason) = with_reason(timeout(self.timeout, handshake)).await;
        outcome.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
            self.failures.increment(1);
            let admit = |reason: &str| self.warnings.lock().unwrap_or_else(PoisonError::into_inner).admit(reason);
            if let Some(reason) = reason.or_else(|| explain(&error))
                && let Some(not_logged) = admit(&reason)
            {
                warn!(%client, not_logged, "a client failed the TLS handshake: {reason}");
            }
            io::Error::new(error.kind(), format!("no TLS handshake: {error}"))
        })
    }
}

/// The cryptography of TLS, for servers and clients.
#[expect(deprecated, reason = "for having no post-quantum key exchange; the provider that has is slow to build")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// The contents of the [`TlsFiles`].
#[derive(PartialEq)]
struct TlsContents {
    cert: PemFile,
    key: PemFile,
    client_ca: Option<PemFile>,
}

impl TlsContents {
    fn acceptor(&self) -> Result<TlsAcceptor> {
        let (identity, warning) = identity(&self.cert, &self.key, Side::Server)?;
        let trust = |file: &PemFile| TrustStore::new("tls.client_ca", Side::Client, file.certificates()?);
        let trust = self.client_ca.as_ref().map(trust).transpose()?;
        let unusable = trust.iter().flat_map(|trust| trust.unusable(UnixTime::now()));
        warning.into_iter().chain(unusable).for_each(|warning| warn!("{warning}"));

        let identity = Arc::new(SingleCertAndKey::from(identity));
        let builder = ServerConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions()?;
        let Some(trust) = trust else {
            return Ok(Arc::new(builder.with_no_client_auth().with_cert_resolver(identity)).into());
        };
        let verifier = Arc::new(ClientVerifier::new(trust));
        let mut config = builder.with_client_cert_verifier(verifier).with_cert_resolver(identity);
        // Resumption is off: a resumed session presents no certificate, so it could outlast that certificate's expiry.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }
}

impl TlsFiles {
    fn read(&self) -> Result<TlsContents> {
        Ok(TlsContents {
            cert: PemFile::read("tls.cert", &self.cert)?,
            key: PemFile::read("tls.key", &self.key)?,
            client_ca: self.client_ca.as_deref().map(|path| PemFile::read("tls.client_ca", path)).transpose()?,
        })
    }

    /// Reloads the files when they change. If they are unusable, perhaps because only one has been replaced yet, the
    /// last good ones stay in use.
    async fn watch(self, mut in_use: TlsContents, acceptor: watch::Sender<TlsAcceptor>) {
        let mut last_problem = String::new();
        while !acceptor.is_closed() {
            sleep(RELOAD_PERIOD).await;
            let files = self.clone();
            let Ok(contents) = tokio::task::spawn_blocking(move || files.read()).await else { return };
            let reloaded = contents.and_then(|contents| {
                if contents != in_use {
                    acceptor.send_replace(contents.acceptor()?);
                    in_use = contents;
                    info!("loaded the new TLS files");
                }
                Ok(())
            });
            let problem = reloaded.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if !problem.is_empty() && problem != last_problem {
                warn!("keeping the earlier TLS files: {problem}");
            }
            last_problem = problem;
        }
    }
}
