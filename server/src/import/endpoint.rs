//! The addresses, credentials and TLS settings of the source and the destination.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{io, iter};

use anyhow::{Context, Result};
use clap::Args;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::request::Consistency;
use crate::access::client_tls;

const PORT: u16 = 9042;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the timeouts of either server.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

/// No secret is an argument, because every user of the machine can see those.
#[derive(Args)]
#[command(next_help_heading = "Cassandra")]
pub struct Source {
    /// Nodes to read through. Each connection takes the next
    #[arg(long, value_name = "HOST[:PORT],...", value_delimiter = ',', required_unless_present = "sstables")]
    from: Vec<String>,
    /// A role that may read the keyspaces
    #[arg(long, value_name = "ROLE", requires = "from_password_file")]
    from_user: Option<String>,
    /// A file with its password, or /dev/stdin
    #[arg(long, value_name = "FILE", requires = "from_user")]
    from_password_file: Option<PathBuf>,
    /// Turns TLS on: a PEM file with the nodes' authority, or with their own certificates
    #[arg(long, value_name = "FILE")]
    from_tls_ca: Option<PathBuf>,
    /// A PEM file with a client certificate and its key
    #[arg(long, value_name = "FILE", requires = "from_tls_ca")]
    from_tls_identity: Option<PathBuf>,
    /// Accept any certificate of that authority, whichever host it names
    #[arg(long, requires = "from_tls_ca")]
    from_tls_any_name: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Terrace")]
pub struct Destination {
    /// Nodes to write through
    #[arg(long, value_name = "HOST[:PORT],...", value_delimiter = ',', default_value = "127.0.0.1:9042")]
    to: Vec<String>,
    /// A role that may create the keyspaces
    #[arg(long, value_name = "ROLE", requires = "to_password_file")]
    to_user: Option<String>,
    /// A file with its password
    #[arg(long, value_name = "FILE", requires = "to_user")]
    to_password_file: Option<PathBuf>,
    /// Turns TLS on: a PEM file with Terrace's authority, or with its own certificate
    #[arg(long, value_name = "FILE")]
    to_tls_ca: Option<PathBuf>,
    /// A PEM file with a client certificate and its key
    #[arg(long, value_name = "FILE", requires = "to_tls_ca")]
    to_tls_identity: Option<PathBuf>,
}

/// One side of the import.
pub struct Endpoint {
    /// The prefix of this side's flags: `--from` or `--to`.
    pub flag: &'static str,
    pub consistency: Consistency,
    /// A role and its password.
    pub login: Option<(String, String)>,
    hosts: Vec<String>,
    tls: Option<Arc<ClientConfig>>,
    next_host: AtomicUsize,
}

pub trait Socket: io::Read + io::Write + Send {}

impl<T: io::Read + io::Write + Send> Socket for T {}

impl Source {
    /// `None` without `--from`.
    pub fn endpoint(&self, consistency: Consistency) -> Result<Option<Endpoint>> {
        if self.from.is_empty() {
            return Ok(None);
        }
        let tls =
            |ca: &PathBuf| client_tls::config("--from", ca, self.from_tls_identity.as_deref(), self.from_tls_any_name);
        Ok(Some(Endpoint {
            flag: "--from",
            consistency,
            login: login(self.from_user.as_ref(), self.from_password_file.as_deref())?,
            hosts: self.from.clone(),
            tls: self.from_tls_ca.as_ref().map(tls).transpose()?,
            next_host: AtomicUsize::new(0),
        }))
    }
}

impl Destination {
    pub fn endpoint(&self) -> Result<Endpoint> {
        let tls = |ca: &PathBuf| client_tls::config("--to", ca, self.to_tls_identity.as_deref(), false);
        Ok(Endpoint {
            flag: "--to",
            consistency: Consistency::Quorum,
            login: login(self.to_user.as_ref(), self.to_password_file.as_deref())?,
            hosts: self.to.clone(),
            tls: self.to_tls_ca.as_ref().map(tls).transpose()?,
            next_host: AtomicUsize::new(0),
        })
    }
}

fn login(role: Option<&String>, password_file: Option<&Path>) -> Result<Option<(String, String)>> {
    let Some((role, path)) = role.zip(password_file) else { return Ok(None) };
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(Some((role.clone(), text.trim_start_matches('\u{FEFF}').lines().next().unwrap_or_default().to_owned())))
}

impl Endpoint {
    /// Whether the two have an address in common. Host ids would not tell: a restored snapshot has its server's.
    pub fn overlaps(&self, other: &Self) -> bool {
        let addresses = |side: &Self| Vec::from_iter(side.hosts.iter().filter_map(|host| Some(resolve(host).ok()?.1)));
        addresses(self).iter().any(|address| addresses(other).contains(address))
    }

    /// Connects to the next host that answers.
    pub fn connect(&self) -> Result<Box<dyn Socket>> {
        let hosts = iter::repeat_with(|| &self.hosts[self.next_host.fetch_add(1, Relaxed) % self.hosts.len()]);
        let mut attempts = hosts.map(|host| self.connect_to(host).with_context(|| format!("cannot connect to {host}")));
        let early = attempts.by_ref().take(self.hosts.len() - 1).find(Result::is_ok);
        early.or_else(|| attempts.next()).context("no host is given")?
    }

    fn connect_to(&self, host: &str) -> Result<Box<dyn Socket>> {
        let (name, address) = resolve(host)?;
        let socket = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
        let Some(tls) = &self.tls else { return Ok(Box::new(socket)) };
        let session = ClientConnection::new(tls.clone(), ServerName::try_from(name.to_owned())?)?;
        Ok(Box::new(StreamOwned::new(session, socket)))
    }
}

/// The name in a `HOST[:PORT]`, and its address.
fn resolve(host: &str) -> Result<(&str, SocketAddr)> {
    let (name, port) = match host.rsplit_once(':') {
        Some((name, port)) if host.parse::<Ipv6Addr>().is_err() && !host.ends_with(']') => (name, port.parse()?),
        _ => (host, PORT),
    };
    let name = name.trim_matches(['[', ']']);
    let address = (name, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).context("it has no address")?;
    Ok((name, address))
}
