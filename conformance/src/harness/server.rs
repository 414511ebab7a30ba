//! One `terrace` process with a folder of its own. Dropping it kills the process and removes the folder.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Result, bail};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use super::{Admin, terrace, wait_for};

const LOG: &str = "terrace.log";

/// A running server.
pub struct Server {
    process: Process,
    command: Command,
    address: SocketAddr,
    admin: Admin,
    folder: TempDir,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        // These calls fail only if the process has already exited.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Server {
    /// Starts a server on free loopback ports, with `settings` of the form `KEY=VALUE`.
    pub fn start(settings: &[&str]) -> Result<Self> {
        let mut command = terrace()?;
        command.args(settings.iter().flat_map(|setting| ["--set", setting]));
        Self::start_with(command)
    }

    /// Starts `command`, made by [`terrace`], on free loopback ports and in a new working directory.
    pub fn start_with(command: Command) -> Result<Self> {
        Self::start_in(command, &std::env::temp_dir())
    }

    /// Like [`start_with`](Self::start_with), with the working directory in `parent`.
    pub fn start_in(command: Command, parent: &Path) -> Result<Self> {
        Self::start_at(command, parent, (Ipv4Addr::LOCALHOST, 0).into())
    }

    /// Like [`start_in`](Self::start_in), with CQL at this address.
    pub fn start_at(mut command: Command, parent: &Path, listen: SocketAddr) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("terrace-").tempdir_in(parent)?;
        command.args(["--set", &format!("listen={listen}"), "--set", "admin_listen=127.0.0.1:0"]).current_dir(&folder);
        let (process, address, admin) = launch(&mut command, folder.path())?;
        Ok(Self { process, command, address, admin, folder })
    }

    /// The server's CQL address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The server's process id.
    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// The server's admin API.
    pub fn admin(&self) -> Admin {
        self.admin
    }

    /// The current [sum](super::Metrics::sum) of the series that match `selector`.
    pub fn metric(&self, selector: &str) -> Result<f64> {
        self.admin.metrics()?.sum(selector)
    }

    /// The server's working directory, against which relative paths in its settings resolve.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// What the server has printed since it last started.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder().join(LOG)).unwrap_or_default()
    }

    /// Kills the server with SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        self.process.0.kill()?;
        self.process.0.wait()?;
        Ok(())
    }

    /// Sends SIGTERM, and waits for the server to exit.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM)?;
        wait_for("the server to stop", || Ok(self.process.0.try_wait()?))
    }

    /// Sends SIGHUP.
    pub fn hang_up(&self) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.process.0), Signal::HUP)?)
    }

    /// Stops or resumes the process, as SIGSTOP and SIGCONT do.
    pub fn set_paused(&self, is_paused: bool) -> Result<()> {
        let pid = Pid::from_child(&self.process.0);
        kill_process(pid, if is_paused { Signal::STOP } else { Signal::CONT })?;
        if is_paused {
            // The other threads run on until the one that got the signal is scheduled, so wait for the stop.
            waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)?;
        }
        Ok(())
    }

    /// Changes a setting, given as `KEY=VALUE`, from the next start on.
    pub fn set(&mut self, setting: &str) {
        self.command.args(["--set", setting]);
    }

    /// Starts the server again after [`kill`](Self::kill) or [`stop`](Self::stop), on the same data and CQL port.
    pub fn restart(&mut self) -> Result<()> {
        self.restart_at(self.address)
    }

    /// Like [`restart`](Self::restart), with CQL at another address.
    pub fn restart_at(&mut self, listen: SocketAddr) -> Result<()> {
        self.set(&format!("listen={listen}"));
        (self.process, self.address, self.admin) = launch(&mut self.command, self.folder.path())?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}

/// Starts the process, and waits for the line in which it names its addresses.
fn launch(command: &mut Command, folder: &Path) -> Result<(Process, SocketAddr, Admin)> {
    let path = folder.join(LOG);
    let log = File::create(&path)?;
    let mut process = Process(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?);
    let (address, admin) = wait_for("the server to start", || {
        let exit = process.0.try_wait()?;
        let log = fs::read_to_string(&path)?;
        if let Some(status) = exit {
            bail!("the server ended with {status}:\n{log}");
        }
        let whole_lines = log.rsplit_once('\n').unwrap_or_default().0;
        // The log may be text or JSON.
        let words: Vec<_> = whole_lines.split([' ', '\n', '=', '"']).filter(|&word| word != ":").collect();
        let address = |key| words.windows(2).find_map(|pair| pair[1].parse().ok().filter(|_| pair[0] == key));
        Ok(address("cql").zip(address("admin")))
    })?;
    Ok((process, address, Admin(admin)))
}
