//! Certificates as `openssl` makes them, from `conformance/certificates`, on the CQL port and in the import.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};
use terrace_conformance::client::Connection;
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{self, import, stdout_of};

const READY: u8 = 0x02;

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("certificates").join(name)
}

fn key_of(certificate: &str) -> String {
    let key = ["ec", "ed", "small"].into_iter().find(|key| certificate.starts_with(&format!("{key}-")));
    format!("{}.key", key.unwrap_or("rsa"))
}

fn setting(key: &str, path: &Path) -> String {
    format!("tls.{key}={}", path.display())
}

/// Starts a server that lists these certificates, each after a byte order mark and with the line ends of Windows.
fn start_trusting(names: &str, folder: &Path) -> Result<Server> {
    let read =
        |name| Ok(format!("\u{FEFF}{}", fs::read_to_string(file(&format!("{name}.pem")))?.replace('\n', "\r\n")));
    let list = folder.join("list.pem");
    fs::write(&list, names.split(' ').map(read).collect::<Result<String>>()?)?;
    Server::start(&[&setting("cert", &file("v3.pem")), &setting("key", &file("rsa.key")), &setting("client_ca", &list)])
}

/// Shows a chain, whose names have spaces between them, and signs with a key that need not belong to it.
fn connect(server: &Server, version: &'static SupportedProtocolVersion, chain: &str, key: &str) -> Result<bool> {
    #[expect(deprecated, reason = "the provider that the server has")]
    let provider = rustls::crypto::ring::default_provider();
    let read = |name: &str| CertificateDer::from_pem_file(file(&format!("{name}.pem")));
    let signer = provider.key_provider.load_private_key(PrivateKeyDer::from_pem_file(file(key))?)?;
    let identity = CertifiedKey::new(chain.split(' ').map(read).collect::<Result<_, _>>()?, signer);
    let mut roots = RootCertStore::empty();
    roots.add(read("ca")?)?;
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[version])?
        .with_root_certificates(roots)
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    let socket = TcpStream::connect(server.address())?;
    socket.set_read_timeout(Some(Duration::from_secs(120)))?;
    let mut stream = StreamOwned::new(ClientConnection::new(Arc::new(config), "localhost".try_into()?)?, socket);
    let (startup, mut header) = (request::frame(4, 1, opcode::STARTUP, &request::plain_startup()), [0; 9]);
    Ok(stream.write_all(&startup).and_then(|()| stream.read_exact(&mut header)).is_ok() && header[4] == READY)
}

fn wait_for_warning(server: &Server, words: &[&str]) -> Result<()> {
    let has_them = |line: &str| line.contains("WARN") && words.iter().all(|word| line.contains(word));
    wait_until(&format!("a warning with {words:?}"), || Ok(server.log().lines().any(has_them)))
}

#[test]
fn a_pinned_certificate_gets_in_with_its_key_and_with_no_other() -> Result<()> {
    let pinned = "self-ca self-leaf self-v1 self-for-servers ec-self-v1 ed-self v1 v3 v1-sha1 v1-of-middle";
    let folder = tempfile::tempdir()?;
    let server = start_trusting(pinned, folder.path())?;
    for version in [&TLS12, &TLS13] {
        for name in pinned.split(' ') {
            assert!(connect(&server, version, name, &key_of(name))?, "{name}");
            for key in ["stranger.key", "ec.key", "ed.key"].into_iter().filter(|key| *key != key_of(name)) {
                assert!(!connect(&server, version, name, key)?, "{name} with {key}");
            }
        }
        // Another certificate from the same authority is refused, even if it sends a pinned one along.
        assert!(!connect(&server, version, "ec-v1", "ec.key")?);
        assert!(!connect(&server, version, "ec-v1 self-ca", "ec.key")?);
    }
    wait_for_warning(&server, &["did not prove that it has the key"])
}

#[test]
fn a_listed_authority_vouches_for_either_version() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let server = start_trusting("ca ca-v1", folder.path())?;
    for version in [&TLS12, &TLS13] {
        for chain in ["v3", "v1", "v1 ca", "ec-v1", "marked-ca", "v1-of-v1", "v3-of-v1", "v3-of-middle other-middle"] {
            assert!(connect(&server, version, chain, &key_of(chain))?, "{chain}");
            assert!(!connect(&server, version, chain, "stranger.key")?, "{chain}");
        }
    }
    Ok(())
}

#[test]
fn a_refusal_is_logged_once_with_its_reason_and_a_command() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let server = start_trusting("ca ca-expired ca-limited self-leaf self-expired", folder.path())?;
    wait_for_warning(&server, &["tls.client_ca: \"CN=ca-expired\" expired at"])?;
    let cases = [
        ("self-ca", "is self-signed and not in tls.client_ca"),
        ("self-v1", "is self-signed and not in tls.client_ca"),
        ("self-expired", "expired at"),
        ("v1-expired", "expired at"),
        ("v3-expired", "expired at"),
        ("v1-of-expired", "in tls.client_ca, which expired at"),
        ("v3-of-expired", "in tls.client_ca, which expired at"),
        ("v1-of-v1", "comes from \"CN=ca-v1\", which is not in tls.client_ca"),
        ("v3-of-middle", "comes from \"CN=other-middle\", which is not in"),
        ("v1-of-middle other-middle", "is X.509 v1"),
        ("v1-of-limited", "name constraints"),
        ("v1-sha1", "SHA-1"),
        ("small-v1", "has a key that is not RSA of 2048"),
        ("for-servers", "lacks clientAuth"),
        ("marked-ca-for-servers", "lacks clientAuth"),
        ("v1-forged other-forged-ca", "did not sign it"),
        ("v3-forged other-forged-ca", "did not sign it"),
        ("ec-v1-of-leaf self-leaf", "is no authority"),
        ("ec-v3-of-leaf self-leaf", "is no authority"),
        ("ec-of-v1-leaf v1", "is no authority"),
    ];
    for (chain, reason) in cases {
        // This client cannot sign with the small key either, and is refused before it has to.
        let key = key_of(chain).replace("small", "rsa");
        assert!(!connect(&server, &TLS12, chain, &key)? && !connect(&server, &TLS13, chain, &key)?, "{chain}");
        let name = format!("its certificate \"CN={}\" ", chain.split(' ').next().unwrap_or_default());
        wait_for_warning(&server, &[&name, reason, "`openssl req", "client=127."])?;
    }
    assert!(Connection::start(server.address(), 4).is_err());
    wait_for_warning(&server, &["does not speak TLS"])?;
    assert!(server.log().matches("failed the TLS handshake").count() < 2 * cases.len());
    Ok(())
}

#[test]
fn a_file_that_cannot_be_used_gets_the_command_that_converts_it() -> Result<()> {
    for (cert, key, words) in [
        ("v3.pem", "encrypted.key", ["is encrypted", "openssl pkey -in"]),
        ("v3.pem", "encrypted-pkcs1.key", ["is encrypted", "openssl pkey -in"]),
        ("store.p12", "rsa.key", ["tls.cert", "openssl pkcs12 -in"]),
        ("v3.pem", "store.p12", ["tls.key", "openssl pkcs12 -in"]),
        ("v3.pem", "p521.key", ["P-256", "openssl req"]),
        ("small-v1.pem", "small.key", ["2048", "openssl req"]),
        ("v1.pem", "stranger.key", ["tls.key", "is not the key of"]),
    ] {
        let outcome = Server::start(&[&setting("cert", &file(cert)), &setting("key", &file(key))]);
        let message = outcome.err().context("the server started")?.to_string();
        assert!(words.iter().all(|word| message.contains(word)), "{message}");
    }
    Ok(())
}

#[test]
fn the_server_shows_any_kind_and_the_import_checks_it() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let identity = folder.path().join("identity.pem");
    fs::write(&identity, [fs::read(file("ec.key"))?, fs::read(file("ec-v1.pem"))?].concat())?;
    let (mut source, target) = (support::start(&[], &[])?, Server::start(&[])?);
    let any_name = Some("--from-tls-any-name");
    for (cert, key, trusted, flag, refusal) in [
        ("v1", "rsa-pkcs1.key", "v1", None, None),
        ("v1", "rsa.key", "ca", any_name, None),
        ("v1", "rsa.key", "ca", None, Some("X.509 v1 has no subjectAltName; give --from-tls-any-name")),
        ("v1-forged", "rsa.key", "ca", any_name, Some("did not sign it")),
        ("v3-of-v1", "rsa.key", "ca-v1", None, None),
        ("ec-self-v1", "ec.key", "ec-self-v1", None, None),
        ("ec-v1", "ec-pkcs8.key", "ca", any_name, None),
        ("self-ca", "rsa.key", "self-ca", None, None),
        ("self-ca", "rsa.key", "ca", None, Some("is self-signed and not in --from-tls-ca")),
        ("self-expired", "rsa.key", "self-expired", None, Some("expired at")),
        ("for-clients", "rsa.key", "ca", None, Some("lacks serverAuth")),
    ] {
        source.stop()?;
        source.set(&setting("cert", &file(&format!("{cert}.pem"))));
        source.set(&setting("key", &file(key)));
        source.set(&setting("client_ca", &file("ca.pem")));
        source.restart()?;
        let mut command = import(format!("localhost:{}", source.address().port()), &target)?;
        command.arg("--from-tls-ca").arg(file(&format!("{trusted}.pem"))).arg("--from-tls-identity").arg(&identity);
        match (stdout_of(command.args(flag)), refusal) {
            (Err(error), Some(words)) => {
                ensure!([words, "openssl"].iter().all(|it| error.to_string().contains(it)), "{cert}: {error}")
            }
            (outcome, refusal) => ensure!(outcome.is_ok() && refusal.is_none(), "{cert}: {outcome:?}"),
        }
    }
    wait_for_warning(&source, &["tls.cert: \"CN=for-clients\" lacks serverAuth"])
}
