//! A node of Apache Cassandra on free loopback ports. Dropping it kills the process and removes its folder.

mod jars;

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use jars::Jars;
pub use jars::VERSION;
use serde_json::{Value, json};
use tempfile::TempDir;
use terrace_conformance::harness::wait_for;

use crate::cgroup::Cgroup;
use crate::{client, files};

const NODETOOL_TIME: Duration = Duration::from_secs(3_600);
const LOG: &str = "cassandra.log";
const LOGGING: &str = r#"<configuration>
  <appender name="console" class="ch.qos.logback.core.ConsoleAppender">
    <encoder><pattern>%date %level %logger{0}: %msg%n</pattern></encoder>
  </appender>
  <root level="WARN"><appender-ref ref="console"/></root>
</configuration>"#;

/// Where Cassandra comes from, and its memory.
#[derive(Args)]
pub struct Launcher {
    /// The folder of Cassandra's jars, which Maven fills if it is missing [default: ~/.cache/cassandra-VERSION]
    #[arg(long, value_name = "FOLDER")]
    jars: Option<PathBuf>,
    /// Cassandra's Java heap, in MiB
    #[arg(long, default_value_t = 2048, value_name = "MIB")]
    heap: u32,
}

/// The choices that go into a node's `cassandra.yaml`.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// Whether to use the faster options that 5.0 offers to new clusters, and not the defaults.
    pub tuned: bool,
    /// Whether a write is synced before it is acknowledged, and not every ten seconds.
    pub synced: bool,
    /// The size of the row cache in MiB, for the tables that ask for it.
    pub row_cache: u32,
}

/// Where a node keeps its SSTables, and the control groups that it runs in.
#[derive(Clone, Copy, Default)]
pub struct Placement<'a> {
    /// The data directory, if it is not in the node's folder.
    pub data_dir: Option<&'a Path>,
    /// The groups.
    pub cgroups: &'a [&'a Cgroup],
}

/// A running node.
pub struct Cassandra {
    process: Child,
    command: Command,
    jars: Jars,
    address: SocketAddr,
    jmx_port: u16,
    folder: TempDir,
}

impl Launcher {
    /// A launcher with the jars of this folder or the default one, and a heap of `heap` MiB.
    pub fn new(jars: Option<PathBuf>, heap: u32) -> Self {
        Self { jars, heap }
    }

    /// Starts a node with no data, in a new folder under `scratch`.
    pub fn start(&self, scratch: &Path, settings: Settings) -> Result<Cassandra> {
        self.start_placed(scratch, settings, Placement::default())
    }

    /// Like [`start`](Self::start), with a given placement.
    pub fn start_placed(&self, scratch: &Path, settings: Settings, placement: Placement<'_>) -> Result<Cassandra> {
        let [cql_port, storage_port, _] = free_ports()?;
        self.start_node(scratch, settings, placement, (Ipv4Addr::LOCALHOST, cql_port).into(), storage_port)
    }

    /// Starts the nodes of a cluster, on 127.0.0.1 and the addresses after it.
    pub fn start_cluster(&self, scratch: &Path, settings: Settings, nodes: u8) -> Result<Vec<Cassandra>> {
        let [cql_port, storage_port, _] = free_ports()?;
        let address = |node| (Ipv4Addr::new(127, 0, 0, node), cql_port).into();
        let start = |node| self.start_node(scratch, settings, Placement::default(), address(node), storage_port);
        (1..=nodes).map(start).collect()
    }

    fn start_node(
        &self,
        scratch: &Path,
        settings: Settings,
        placement: Placement<'_>,
        address: SocketAddr,
        storage_port: u16,
    ) -> Result<Cassandra> {
        let (jars, folder) = (Jars::fetch(self.jars.as_deref())?, files::scratch(scratch, "cassandra-")?);
        let free = free_ports()?.into_iter().find(|port| ![address.port(), storage_port].contains(port));
        let jmx_port = free.context("no port is free")?;
        let home = folder.path();
        let mut yaml = settings.json(address, storage_port);
        if let Some(data_dir) = placement.data_dir {
            yaml["data_file_directories"] = json!([data_dir]);
        }
        // JSON is YAML too.
        fs::write(home.join("cassandra.yaml"), yaml.to_string())?;
        fs::write(home.join("logback.xml"), LOGGING)?;
        fs::create_dir(home.join("triggers"))?;

        let mut java = jars.java();
        java.arg(format!("-javaagent:{}", jars.agent()?.display()));
        java.args([format!("-Xms{}m", self.heap), format!("-Xmx{}m", self.heap)]);
        java.args(["-Xss256k", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=300", "-XX:+PerfDisableSharedMem"]);
        java.args(["-Djdk.attach.allowAttachSelf=true", "-Dio.netty.tryReflectionSetAccessible=true"]);
        java.args(["-Dcassandra.config=file:cassandra.yaml", "-Dlogback.configurationFile=logback.xml"]);
        java.args(["-Dcassandra.triggers_dir=triggers", "-Dcassandra-foreground=yes"]);
        java.arg(format!("-Dcassandra.storagedir={}", home.display()));
        java.arg(format!("-Dcassandra.jmx.local.port={jmx_port}"));
        java.args(["-Dcassandra.skip_wait_for_gossip_to_settle=0", "org.apache.cassandra.service.CassandraDaemon"]);
        let mut command = placement.cgroups.iter().fold(java, |command, group| group.wrap(&command));
        let process = spawn(&mut command, home)?;
        let mut node = Cassandra { process, command, jars, address, jmx_port, folder };
        node.wait_for_start().map(|()| node)
    }
}

impl Settings {
    fn json(self, address: SocketAddr, storage_port: u16) -> Value {
        let mut settings = json!({
            "listen_address": address.ip(),
            "rpc_address": address.ip(),
            "native_transport_port": address.port(),
            "auto_bootstrap": false,
            "storage_port": storage_port,
            "seed_provider": [{
                "class_name": "org.apache.cassandra.locator.SimpleSeedProvider",
                "parameters": [{"seeds": format!("127.0.0.1:{storage_port}")}],
            }],
            "partitioner": "org.apache.cassandra.dht.Murmur3Partitioner",
            "endpoint_snitch": "SimpleSnitch",
            "num_tokens": 16,
            "storage_compatibility_mode": "NONE",
            "auto_snapshot": false,
            "materialized_views_enabled": true,
            "sasi_indexes_enabled": true,
            "row_cache_size": format!("{}MiB", self.row_cache),
            "commitlog_sync": if self.synced { "batch" } else { "periodic" },
            // A long pause should show in the latency, and not fail stock YCSB's run.
            "read_request_timeout": "10s",
            "write_request_timeout": "10s",
            // With the defaults, Cassandra would spend time on a warning for each batch.
            "batch_size_warn_threshold": "64KiB",
            "batch_size_fail_threshold": "640KiB",
            "unlogged_batch_across_partitions_warn_threshold": 100,
        });
        if !self.synced {
            settings["commitlog_sync_period"] = json!("10s");
        }
        if self.tuned {
            settings["memtable"] = json!({"configurations": {"default": {"class_name": "TrieMemtable"}}});
            settings["memtable_allocation_type"] = json!("offheap_objects");
            settings["sstable"] = json!({"selected_format": "bti"});
            settings["key_cache_size"] = json!("0MiB");
            settings["default_compaction"] =
                json!({"class_name": "UnifiedCompactionStrategy", "parameters": {"scaling_parameters": "T4"}});
            settings["trickle_fsync"] = json!(true);
            settings["paxos_variant"] = json!("v2");
        }
        if self.tuned && self.synced {
            // A write holds its thread until it is synced, so this is how many can share a sync.
            settings["concurrent_writes"] = json!(128);
        }
        settings
    }
}

impl Cassandra {
    /// The node's CQL address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The node's process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// The node's working directory.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// What the node has printed since it last started.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder().join(LOG)).unwrap_or_default()
    }

    /// Kills the node with SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        Ok(())
    }

    /// Starts the node again after [`kill`](Self::kill), on the same data and ports.
    pub fn restart(&mut self) -> Result<()> {
        self.process = spawn(&mut self.command, self.folder.path())?;
        self.wait_for_start()
    }

    fn wait_for_start(&mut self) -> Result<()> {
        wait_for("Cassandra to start", || {
            if let Some(status) = self.process.try_wait()? {
                bail!("Cassandra ended with {status}:\n{}", self.log());
            }
            Ok(client::connect(self.address).ok().map(drop))
        })
    }

    /// Flushes the keyspace `bench` or one of its tables, and merges each table's SSTables.
    pub fn compact(&self, table: Option<&str>) -> Result<()> {
        let subject: Vec<_> = std::iter::once("bench").chain(table).collect();
        ["flush", "compact"].into_iter().try_for_each(|command| self.nodetool(&[&[command], &subject[..]].concat()))
    }

    /// Runs a `nodetool` command to its end, or kills it after an hour.
    pub fn nodetool(&self, arguments: &[&str]) -> Result<()> {
        let mut java = self.jars.java();
        java.args(["-XX:TieredStopAtLevel=1", "-Dlogback.configurationFile=logback.xml"]).current_dir(&self.folder);
        java.args(["org.apache.cassandra.tools.NodeTool", "--host", "127.0.0.1", "--port", &self.jmx_port.to_string()]);
        let printed = tempfile::NamedTempFile::new_in(&self.folder)?;
        java.args(arguments).stdin(Stdio::null()).stdout(printed.as_file().try_clone()?);
        let mut process = java.stderr(printed.as_file().try_clone()?).spawn().context("cannot run nodetool")?;
        let start = Instant::now();
        while process.try_wait()?.is_none() && start.elapsed() < NODETOOL_TIME {
            sleep(Duration::from_millis(20));
        }
        process.kill()?;
        let status = process.wait()?;
        ensure!(status.success(), "nodetool {arguments:?} ended with {status}:\n{}", fs::read_to_string(&printed)?);
        Ok(())
    }

    /// The files of the tables in `bench` whose folders begin with `prefix`, with their lengths.
    pub fn files(&self, prefix: &str) -> Result<Vec<(PathBuf, u64)>> {
        let keyspace = self.folder.path().join("data/bench");
        let mut files = files::under(&keyspace)?;
        files.retain(|(path, _)| {
            path.strip_prefix(&keyspace).is_ok_and(|path| path.to_string_lossy().starts_with(prefix))
        });
        Ok(files)
    }
}

impl Drop for Cassandra {
    fn drop(&mut self) {
        // This fails only if the process has already exited.
        let _ = self.kill();
    }
}

/// Starts the process in `home`, with a new log there.
fn spawn(command: &mut Command, home: &Path) -> Result<Child> {
    let log = File::create(home.join(LOG))?;
    command.current_dir(home).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    command.spawn().context("cannot run java; install JDK 17 and put it on the PATH")
}

/// Three free ports. They are bound at the same time, so that they differ.
fn free_ports() -> Result<[u16; 3]> {
    let listen = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let [a, b, c] = [listen()?, listen()?, listen()?];
    Ok([a.local_addr()?.port(), b.local_addr()?.port(), c.local_addr()?.port()])
}
