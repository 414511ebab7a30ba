//! `terrace local`: a cluster on this machine, to try things on.
//!
//! Each node is a process, on a loopback address of its own. Drivers expect all nodes to have the same port.

use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};
use futures_util::FutureExt;
use rustix::process::{Pid, Signal, kill_process};

use crate::access::admin_token;
use crate::serve::stop_signal;

const POLL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct Arguments {
    /// How many nodes. More than last time adds nodes to the cluster
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=16))]
    nodes: u8,
    /// Where their data and their logs go
    #[arg(long, value_name = "DIR", default_value = "data-local")]
    dir: PathBuf,
    /// The address of the first. The others follow it
    #[arg(long, value_name = "IP", default_value_t = Ipv4Addr::LOCALHOST)]
    first: Ipv4Addr,
    /// A setting for every node
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

/// A node's process, which is stopped cleanly when this is dropped.
struct Node {
    process: Child,
    address: Ipv4Addr,
    log: PathBuf,
}

impl Drop for Node {
    fn drop(&mut self) {
        // Once a process has been waited for, its id may be another's.
        if matches!(self.process.try_wait(), Ok(None))
            && kill_process(Pid::from_child(&self.process), Signal::TERM).is_ok()
        {
            let _ = self.process.wait();
        }
    }
}

/// Runs the nodes until SIGTERM or Ctrl-C.
pub fn run(arguments: &Arguments) -> Result<()> {
    anyhow::ensure!(arguments.first.is_loopback(), "--first must be a loopback address");
    fs::create_dir_all(&arguments.dir).with_context(|| format!("cannot make {}", arguments.dir.display()))?;
    let secret = admin_token::read_or_create(&arguments.dir.join("secret"))?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = std::pin::pin!(stop_signal()?.fuse());
        let mut nodes =
            (0..arguments.nodes).map(|number| start(arguments, number, &secret)).collect::<Result<Vec<_>>>()?;
        let http = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(5));
        let http = http.tls_backend_preconfigured(crate::access::client_tls::trusting_none()?).build()?;
        for node in &mut nodes {
            let health = format!("http://{}:9180/health", node.address);
            while !http.get(&health).send().await.is_ok_and(|response| response.status().is_success()) {
                if node.process.try_wait()?.is_some() {
                    let log = fs::read_to_string(&node.log)?;
                    bail!("the node on {} has ended: {}", node.address, log.lines().last().unwrap_or_default());
                } else if tokio::time::timeout(POLL, &mut stop).await.is_ok() {
                    return Ok(());
                }
            }
            println!("{}: process {}, log in {}", node.address, node.process.id(), node.log.display());
        }
        let first = arguments.first;
        println!("ready; try `cqlsh {first}` and `terrace admin --addr {first}:9180 status`. Ctrl-C stops all nodes");
        stop.await;
        Ok(())
    })
}

fn start(arguments: &Arguments, number: u8, secret: &str) -> Result<Node> {
    let address = Ipv4Addr::from_bits(arguments.first.to_bits() + u32::from(number));
    let (data_dir, log) = (arguments.dir.join(address.to_string()), arguments.dir.join(format!("{address}.log")));
    let settings = [
        format!("listen={address}:9042"),
        format!("admin_listen={address}:9180"),
        format!("cluster.listen={address}:7000"),
        format!("cluster.seeds={}:7000", arguments.first),
    ];
    let output = fs::File::create(&log).with_context(|| format!("cannot write {}", log.display()))?;
    let mut command = Command::new(env::current_exe()?);
    command.args(settings.iter().chain(&arguments.set).flat_map(|setting| ["--set", setting]));
    // The nodes share the machine's memory, so their budgets are small unless `--set` says otherwise.
    command.env("TERRACE_MEMTABLE__SIZE", "128MiB").env("TERRACE_CACHE__RAM_SIZE", "256MiB");
    command.env("TERRACE_DATA_DIR", data_dir).env("TERRACE_CLUSTER__SECRET", secret);
    // Each node has its own process group, so that Ctrl-C reaches only this process, which stops them one by one.
    let process = command.process_group(0).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn()?;
    Ok(Node { process, address, log })
}
