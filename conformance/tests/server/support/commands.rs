//! The commands of `terrace` that an operator types.

use std::ffi::OsStr;
use std::process::{Command, Output};

use anyhow::{Result, ensure};
use tempfile::TempDir;
use terrace_conformance::harness::{Server, terrace};

/// `terrace admin`, aimed at a server.
pub fn admin(server: &Server) -> Result<Command> {
    let mut command = terrace()?;
    command.args(["admin", "--addr", &server.admin().0.to_string()]);
    Ok(command)
}

/// What `terrace admin --json` prints.
pub fn admin_json(server: &Server, arguments: &[&str]) -> Result<serde_json::Value> {
    Ok(serde_json::from_str(&stdout_of(admin(server)?.arg("--json").args(arguments))?)?)
}

/// `terrace import` into a server, with its state in that server's folder.
pub fn import(from: impl ToString, to: &Server) -> Result<Command> {
    let mut command = terrace()?;
    command.args(["import", "--from", &from.to_string(), "--to", &to.address().to_string()]).current_dir(to.folder());
    Ok(command)
}

/// Restores a snapshot into a new directory, and starts a server with `settings` on it.
pub fn restore(snapshot: impl AsRef<OsStr>, settings: &[&str]) -> Result<(Server, TempDir)> {
    let folder = tempfile::tempdir()?;
    let data_dir = format!("data_dir={}", folder.path().display());
    stdout_of(terrace()?.arg("restore").arg(snapshot).args(["--set", &data_dir]))?;
    Ok((Server::start(&[settings, &[&data_dir]].concat())?, folder))
}

/// Runs a command. If it fails, the error has all that it printed.
pub fn stdout_of(command: &mut Command) -> Result<String> {
    let Output { status, stdout, stderr } = command.output()?;
    let stdout = String::from_utf8(stdout)?;
    ensure!(status.success(), "{status}: {stdout}{}", String::from_utf8_lossy(&stderr));
    Ok(stdout)
}

/// What `terrace admin` prints, in the server's folder, with one space between the columns. `arguments` are separated by spaces.
pub fn admin_text(server: &Server, arguments: &str) -> Result<String> {
    let text = stdout_of(admin(server)?.args(arguments.split(' ')).current_dir(server.folder()))?;
    Ok(text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect())
}
