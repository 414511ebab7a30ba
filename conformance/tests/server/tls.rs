//! TLS on the CQL port, with certificates that are made for each test.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Connection, Parameters};
use terrace_conformance::harness::{Server, wait_for, wait_until};

use crate::support::{self, LOGINS, SUPERUSER_PASSWORD, import, lines, random_text, stdout_of};

const READY: u8 = 0x02;
const AUTHENTICATE: u8 = 0x03;
const RESULT: u8 = 0x08;
const AUTH_SUCCESS: u8 = 0x10;
/// What every certificate names.
const IDENTITY: &str = "spiffe://shop.example/orders";

/// A certificate authority.
struct Authority(CertifiedIssuer<'static, KeyPair>);

type Identity = (CertificateDer<'static>, PrivateKeyDer<'static>);

impl Authority {
    fn new(name: &str) -> Result<Self> {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        Ok(Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate()?)?))
    }

    /// Makes an identity for `localhost`, and writes it to `cert.pem` and `key.pem`, and this authority to `ca.pem`.
    fn issue(&self, folder: &Path) -> Result<Identity> {
        let key = KeyPair::generate()?;
        let mut parameters = CertificateParams::new(["localhost".into()])?;
        parameters.subject_alt_names.push(SanType::URI(IDENTITY.try_into()?));
        let certificate = parameters.signed_by(&key, &self.0)?;
        for (name, pem) in [("cert.pem", certificate.pem()), ("key.pem", key.serialize_pem()), ("ca.pem", self.0.pem())]
        {
            fs::write(folder.join(name), pem)?;
        }
        Ok((certificate.into(), PrivateKeyDer::Pkcs8(key.serialize_der().into())))
    }

    /// Connects as a client that trusts only this authority, and gives the opcode of the answer to STARTUP too.
    fn connect(
        &self,
        server: &Server,
        version: &'static SupportedProtocolVersion,
        identity: Option<Identity>,
    ) -> Result<(Client, u8)> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone())?;
        #[expect(deprecated, reason = "the provider that the server has")]
        let config = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
            .with_protocol_versions(&[version])?
            .with_root_certificates(roots);
        let config = match identity {
            Some((certificate, key)) => config.with_client_auth_cert(vec![certificate], key)?,
            None => config.with_no_client_auth(),
        };
        let socket = TcpStream::connect(server.address())?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        let mut client =
            Client(StreamOwned::new(ClientConnection::new(Arc::new(config), "localhost".try_into()?)?, socket));
        let (answer, _) = client.call(opcode::STARTUP, &request::plain_startup())?;
        Ok((client, answer))
    }
}

struct Client(StreamOwned<ClientConnection, TcpStream>);

impl Client {
    /// The opcode and the body of the answer.
    fn call(&mut self, opcode: u8, body: &[u8]) -> Result<(u8, Vec<u8>)> {
        self.0.write_all(&request::frame(4, 1, opcode, body))?;
        let mut header = [0; 9];
        self.0.read_exact(&mut header)?;
        let [.., opcode, a, b, c, d] = header;
        let mut body = vec![0; u32::from_be_bytes([a, b, c, d]) as usize];
        self.0.read_exact(&mut body)?;
        Ok((opcode, body))
    }

    fn run(&mut self, statement: &str) -> Result<Vec<u8>> {
        let (opcode, body) = self.call(opcode::QUERY, &request::query(4, statement, &Parameters::default()))?;
        ensure!(opcode == RESULT, "{}", String::from_utf8_lossy(&body));
        Ok(body)
    }
}

/// Starts a server whose settings under `tls` name these files in `folder`.
fn start(folder: &Path, files: &[&str], others: &[&str]) -> Result<Server> {
    let settings = ["cert", "key", "client_ca"].iter().zip(files);
    let settings: Vec<_> = settings.map(|(key, name)| format!("tls.{key}={}", folder.join(name).display())).collect();
    Server::start(&settings.iter().map(String::as_str).chain(others.iter().copied()).collect::<Vec<_>>())
}

#[test]
fn a_login_and_large_answers_go_over_both_versions() -> Result<()> {
    let (authority, folder) = (Authority::new("ours")?, tempfile::tempdir()?);
    authority.issue(folder.path())?;
    let server = start(folder.path(), &["cert.pem", "key.pem"], &LOGINS)?;
    let value = random_text(0, 200_000);
    for version in [&TLS12, &TLS13] {
        let (mut client, greeting) = authority.connect(&server, version, None)?;
        assert_eq!(greeting, AUTHENTICATE);
        let credentials = request::credentials("cassandra", SUPERUSER_PASSWORD);
        assert_eq!(client.call(opcode::AUTH_RESPONSE, &credentials)?.0, AUTH_SUCCESS);
        client.run(
            "CREATE KEYSPACE IF NOT EXISTS k WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
        )?;
        client.run("CREATE TABLE IF NOT EXISTS k.t (k int PRIMARY KEY, v text)")?;
        client.run(&format!("INSERT INTO k.t (k, v) VALUES (1, '{value}')"))?;
        // More than the sockets' buffers hold.
        let answer = client.run(&format!("SELECT {} FROM k.t", ["v"; 30].join(", ")))?;
        assert!(answer.len() > 6_000_000 && answer.ends_with(value.as_bytes()));
    }
    Ok(())
}

#[test]
fn a_client_that_speaks_no_tls_or_nothing_is_closed() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Authority::new("ours")?.issue(folder.path())?;
    let server = start(folder.path(), &["cert.pem", "key.pem"], &["tls.handshake_timeout=200ms"])?;
    assert_eq!(Connection::open(server.address(), 4)?.read_until_closed()?, b"");
    assert!(Connection::start(server.address(), 4).is_err());
    let failures = || server.metric("terrace_tls_handshake_failures_total");
    wait_until("both to be counted", || Ok(failures()? == 2.0))
}

#[test]
fn with_a_client_authority_only_its_certificates_get_in() -> Result<()> {
    let (ours, theirs) = (Authority::new("ours")?, Authority::new("theirs")?);
    let (folder, elsewhere) = (tempfile::tempdir()?, tempfile::tempdir()?);
    ours.issue(folder.path())?;
    let server = start(folder.path(), &["cert.pem", "key.pem", "ca.pem"], &[])?;
    for version in [&TLS12, &TLS13] {
        assert!(ours.connect(&server, version, None).is_err());
        assert!(ours.connect(&server, version, Some(theirs.issue(elsewhere.path())?)).is_err());
        assert_eq!(ours.connect(&server, version, Some(ours.issue(elsewhere.path())?))?.1, READY);
    }
    Ok(())
}

#[test]
fn new_files_are_taken_up_and_bad_ones_are_not() -> Result<()> {
    let (old, new, folder) = (Authority::new("old")?, Authority::new("new")?, tempfile::tempdir()?);
    old.issue(folder.path())?;
    let server = start(folder.path(), &["cert.pem", "key.pem"], &[])?;
    fs::write(folder.path().join("key.pem"), "half written")?;
    wait_until("a warning", || Ok(server.log().contains("keeping the earlier TLS files")))?;
    let (mut open, _) = old.connect(&server, &TLS13, None)?;
    new.issue(folder.path())?;
    wait_for("the new certificate", || Ok(new.connect(&server, &TLS13, None).ok()))?;
    open.run("SELECT key FROM system.local").map(drop)
}

#[test]
fn a_bad_file_stops_the_start_and_is_named() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Authority::new("ours")?.issue(folder.path())?;
    for (files, expected) in [
        (&["missing.pem", "key.pem"][..], ["tls.cert", "missing.pem"]),
        (&["key.pem", "key.pem"], ["tls.cert", "no certificates"]),
        (&["cert.pem", "cert.pem"], ["tls.key", "no private key"]),
        (&["ca.pem", "key.pem"], ["tls.key", "is not the key of"]),
        (&["cert.pem", "key.pem", "key.pem"], ["tls.client_ca", "no certificates"]),
        (&["cert.pem"], ["tls.cert", "tls.key"]),
    ] {
        let message = start(folder.path(), files, &[]).err().context("the server started")?.to_string();
        assert!(expected.iter().all(|part| message.contains(part)), "{message}");
    }
    Ok(())
}

#[test]
fn an_import_logs_in_over_tls_and_trusts_only_what_it_is_told_to() -> Result<()> {
    let (authority, folder, other) = (Authority::new("ours")?, tempfile::tempdir()?, tempfile::tempdir()?);
    authority.issue(folder.path())?;
    Authority::new("theirs")?.issue(other.path())?;
    let path = |name: &str| folder.path().join(name).display().to_string();
    fs::write(path("both.pem"), [fs::read(path("cert.pem"))?, fs::read(path("key.pem"))?].concat())?;
    fs::write(path("right"), format!("{SUPERUSER_PASSWORD}\r\n"))?;
    fs::write(path("wrong"), "hunter2")?;
    fs::copy(other.path().join("ca.pem"), path("other.pem"))?;

    let mut source = support::start(&[], &["CREATE TABLE t (k int PRIMARY KEY)", "INSERT INTO t (k) VALUES (1)"])?;
    source.stop()?;
    let files = [("cert", "cert.pem"), ("key", "key.pem"), ("client_ca", "ca.pem")];
    files.into_iter().for_each(|(key, name)| source.set(&format!("tls.{key}={}", path(name))));
    LOGINS.into_iter().for_each(|setting| source.set(setting));
    source.restart()?;

    let server = Server::start(&[])?;
    let attempt = |host: &str, ca: &str, password: &str, more: &[&str]| {
        let mut command = import(format!("{host}:{}", source.address().port()), &server)?;
        command.args([
            "--from-tls-ca",
            &path(ca),
            "--from-tls-identity",
            &path("both.pem"),
            "--from-user",
            "cassandra",
        ]);
        stdout_of(command.args(["--from-password-file", &path(password)]).args(more))
    };
    let any_name = &["--from-tls-any-name"];
    for (outcome, words) in [
        (attempt("localhost", "ca.pem", "wrong", &[]), "cannot log in"),
        (attempt("127.0.0.1", "ca.pem", "right", &[]), "not valid for name"),
        (attempt("127.0.0.1", "other.pem", "right", any_name), "UnknownIssuer"),
        (stdout_of(&mut import(source.address(), &server)?), "--from-tls-ca"),
    ] {
        let message = outcome.err().context(words)?.to_string();
        assert!(message.contains(words) && !message.contains("hunter2"), "{message}");
    }
    attempt("localhost", "ca.pem", "right", &[])?;
    attempt("127.0.0.1", "ca.pem", "right", any_name)?;
    attempt("127.0.0.1", "cert.pem", "right", &[])?;
    assert_eq!(lines(&support::connect(&server)?.run("SELECT k FROM t")?), ["1"]);
    Ok(())
}

#[test]
fn a_certificate_names_a_role() -> Result<()> {
    let (authority, folder) = (Authority::new("ours")?, tempfile::tempdir()?);
    let [first, second, third, fourth] = [(); 4].map(|()| authority.issue(folder.path()));
    let server = start(folder.path(), &["cert.pem", "key.pem", "ca.pem"], &LOGINS)?;
    let (mut root, answer) = authority.connect(&server, &TLS13, Some(first?))?;
    assert_eq!(answer, AUTHENTICATE);
    root.call(opcode::AUTH_RESPONSE, &request::credentials("cassandra", SUPERUSER_PASSWORD))?;
    root.run("CREATE ROLE orders WITH LOGIN = true")?;
    let add = format!("ADD IDENTITY '{IDENTITY}' TO ROLE 'orders'");
    root.run(&add)?;
    assert!(root.run(&add).is_err() && root.run("ADD IDENTITY 'other' TO ROLE 'nobody'").is_err());

    let (mut orders, answer) = authority.connect(&server, &TLS13, Some(second?))?;
    assert_eq!(answer, READY);
    assert!(orders.run(support::CREATE_SHOP).is_err_and(|error| error.to_string().contains("orders")));
    root.run("GRANT CREATE ON ALL KEYSPACES TO orders")?;
    orders.run(support::CREATE_SHOP)?;

    root.run("ALTER ROLE orders WITH LOGIN = false")?;
    assert_eq!(authority.connect(&server, &TLS12, Some(third?))?.1, AUTHENTICATE);
    // A new role of the same name does not inherit it.
    ["DROP ROLE orders", "CREATE ROLE orders WITH LOGIN = true"].iter().try_for_each(|it| root.run(it).map(drop))?;
    assert_eq!(authority.connect(&server, &TLS13, Some(fourth?))?.1, AUTHENTICATE);
    Ok(())
}

#[test]
fn the_admin_port_can_have_tls() -> Result<()> {
    let [folder, elsewhere] = [tempfile::tempdir()?, tempfile::tempdir()?];
    Authority::new("ours")?.issue(folder.path())?;
    Authority::new("theirs")?.issue(elsewhere.path())?;
    let server = start(folder.path(), &["cert.pem", "key.pem", "ca.pem"], &["tls.admin=true"])?;
    let _silent = TcpStream::connect(server.admin().0)?;
    let flushes = |host: &str, trusted: &Path| -> Result<bool> {
        let mut command = terrace_conformance::harness::terrace()?;
        command.args(["admin", "flush", "--addr", &format!("{host}:{}", server.admin().0.port()), "--tls-ca"]);
        Ok(command.arg(trusted.join("ca.pem")).output()?.status.success())
    };
    assert!(flushes("localhost", folder.path())?);
    assert!(!flushes("127.0.0.1", folder.path())? && !flushes("localhost", elsewhere.path())?);
    assert!(server.admin().request("GET", "/health").is_err());
    Ok(())
}
