//! What the server needs of the machine: its ports, its directories and enough open files. Each error says how to fix
//! it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit, setrlimit};
use terrace_storage::{Error, open_files_for_storage};
use tokio::net::TcpSocket;
use tracing::warn;

const MIN_OPEN_FILES: u64 = 256;
const RAISE_FILE_LIMIT: &str = "raise it with `ulimit -n`, or LimitNOFILE in systemd";

pub fn bind(setting: &str, address: SocketAddr) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit keepalive, so that those from a machine that has vanished are eventually closed.
    socket.set_keepalive(true)?;
    socket.bind(address).map_err(|error| cannot_listen(setting, address, &error))?;
    Ok(socket)
}

pub fn cannot_listen(setting: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let problem = match error.kind() {
        ErrorKind::AddrInUse => "the port is in use, perhaps by Cassandra or another Terrace; stop that".into(),
        ErrorKind::AddrNotAvailable => "this machine has no such address; check it".into(),
        ErrorKind::PermissionDenied => "this user may not use that port; allow it".into(),
        _ => format!("{error}; mend that"),
    };
    anyhow!("cannot listen on {address}: {problem}, or change `{setting}`")
}

/// Raises the limit on open files, since each connection and each SSTable takes one and the usual soft limit is 1,024.
/// Returns how many of the `wanted` connections leave enough for storage.
pub fn raise_open_file_limit(wanted: usize) -> Result<usize> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        warn!("cannot raise the limit on open files: {error}");
    }
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(
        files >= MIN_OPEN_FILES,
        "the limit on open files (file descriptors) is {files}, and Terrace needs at least {MIN_OPEN_FILES}; {RAISE_FILE_LIMIT}"
    );
    let possible = usize::try_from(files - open_files_for_storage(files)).unwrap_or(usize::MAX);
    if possible < wanted {
        warn!("the limit of {files} open files lowers limits.max_connections to {possible}; {RAISE_FILE_LIMIT}");
    }
    Ok(wanted.min(possible))
}

/// Says why the data cannot be opened, and what to do about it.
pub fn cannot_open(error: Error) -> anyhow::Error {
    let advice = match &error {
        Error::Locked(_) => "; stop that one, or choose another directory",
        Error::Corrupt { .. } => "; `terrace verify` says what is lost",
        Error::Io { source, .. } if Errno::from_io_error(source) == Some(Errno::MFILE) => {
            &format!("; the limit on open files is too low: {RAISE_FILE_LIMIT}")
        }
        Error::Io { source, .. } => match source.kind() {
            ErrorKind::PermissionDenied => "; let this user write there, or choose another directory",
            ErrorKind::ReadOnlyFilesystem => "; mount it for writing, or choose another directory",
            ErrorKind::NotADirectory | ErrorKind::AlreadyExists => "; a file is where a directory should be",
            _ => "",
        },
        _ => "",
    };
    anyhow!("cannot open the data: {error}{advice}")
}

/// Warns if Cassandra's files are in the data directory, since the operator may expect Terrace to serve them.
pub fn warn_of_cassandras_files(data_dir: &Path) {
    if data_dir.join("system_schema").is_dir() {
        warn!(
            ?data_dir,
            "Cassandra's files are here too; Terrace does not read them, and `terrace import` copies data"
        );
    }
}
