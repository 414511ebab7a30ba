//! TLS 1.2 and 1.3 on the CQL port.
//!
//! The files are read again every few seconds, so a renewed certificate needs no restart. A connection keeps the
//! certificates that it began with.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use metrics::{Counter, counter, describe_counter};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{Error, RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tracing::{info, warn};

const RELOAD_PERIOD: Duration = Duration::from_secs(2);

/// The settings under `tls`.
#[derive(Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If present, a client must show a certificate that one of these has signed.
    pub client_ca: Option<PathBuf>,
    pub handshake_timeout: Duration,
}

/// Wraps connections in TLS.
pub struct Tls {
    acceptor: watch::Receiver<TlsAcceptor>,
    timeout: Duration,
    failures: Counter,
}

impl Tls {
    /// Loads the files, and goes on to watch them.
    pub fn start(files: TlsFiles) -> Result<Arc<Self>> {
        let contents = files.read()?;
        let (sender, acceptor) = watch::channel(files.acceptor(&contents)?);
        describe_counter!("terrace_tls_handshake_failures_total", "Connections that did not get through TLS.");
        let (timeout, failures) = (files.handshake_timeout, counter!("terrace_tls_handshake_failures_total"));
        tokio::spawn(files.watch(contents, sender));
        Ok(Arc::new(Self { acceptor, timeout, failures }))
    }

    /// Does the handshake.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let handshake = self.acceptor.borrow().accept(socket);
        let outcome = timeout(self.timeout, handshake).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        outcome.map_err(|error| {
            self.failures.increment(1);
            io::Error::new(error.kind(), format!("no TLS handshake: {error}"))
        })
    }
}

/// The cryptography of TLS, for servers and clients.
#[expect(deprecated, reason = "for having no post-quantum key exchange; the provider that has is slow to build")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// What the files hold.
#[derive(PartialEq)]
struct Contents {
    cert: Vec<u8>,
    key: Vec<u8>,
    client_ca: Option<Vec<u8>>,
}

impl TlsFiles {
    fn read(&self) -> Result<Contents> {
        let read =
            |setting, path: &Path| fs::read(path).with_context(|| format!("{setting}: cannot read {}", path.display()));
        Ok(Contents {
            cert: read("tls.cert", &self.cert)?,
            key: read("tls.key", &self.key)?,
            client_ca: self.client_ca.as_deref().map(|path| read("tls.client_ca", path)).transpose()?,
        })
    }

    fn acceptor(&self, contents: &Contents) -> Result<TlsAcceptor> {
        let (cert, key) = (self.cert.display(), self.key.display());
        let chain = certificates("tls.cert", &self.cert, &contents.cert)?;
        // The parser's errors can quote the file.
        let secret = PrivateKeyDer::from_pem_slice(&contents.key)
            .map_err(|_| anyhow!("tls.key: {key} has no private key in PEM form, or one that needs a passphrase"))?;
        let provider = crypto_provider();
        let verifier = match self.client_ca.as_ref().zip(contents.client_ca.as_ref()) {
            None => WebPkiClientVerifier::no_client_auth(),
            Some((path, pem)) => {
                let mut roots = RootCertStore::empty();
                for root in certificates("tls.client_ca", path, pem)? {
                    roots.add(root).with_context(|| format!("tls.client_ca: cannot use {}", path.display()))?;
                }
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
            }
        };
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        match config.with_client_cert_verifier(verifier).with_single_cert(chain, secret) {
            Ok(config) => Ok(Arc::new(config).into()),
            Err(Error::InconsistentKeys(_)) => {
                Err(anyhow!("tls.key: {key} is not the key of the first certificate in {cert}"))
            }
            Err(error @ Error::InvalidCertificate(_)) => {
                Err(anyhow!("tls.cert: {cert} is not an X.509 v3 certificate: {error}"))
            }
            Err(_) => Err(anyhow!("tls.key: {key} must be RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519")),
        }
    }

    /// Files that cannot be used, perhaps because only one has been replaced yet, leave the last good ones in use.
    async fn watch(self, mut in_use: Contents, acceptor: watch::Sender<TlsAcceptor>) {
        let mut last_problem = String::new();
        while !acceptor.is_closed() {
            sleep(RELOAD_PERIOD).await;
            let files = self.clone();
            let Ok(contents) = tokio::task::spawn_blocking(move || files.read()).await else { return };
            let reloaded = contents.and_then(|contents| {
                if contents != in_use {
                    acceptor.send_replace(self.acceptor(&contents)?);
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

fn certificates(setting: &str, path: &Path, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok().filter(|all| !all.is_empty());
    found.with_context(|| format!("{setting}: {} has no certificates in PEM form", path.display()))
}
