//! `terrace admin`: the verbs of nodetool, and a few more.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde::Serialize;
use terrace_backup::Verification;

use super::client::Client;
use super::control::Control;
use super::credential::Credential;
use super::diagnose::Diagnose;
use super::repair::Repair;
use super::scope::Scope;
use super::snapshots::{Selection, Snapshot};
use super::thresholds::Thresholds;
use super::{backups, report};
use crate::settings::ADMIN_ADDRESS;

/// Which server to ask, and for what.
#[derive(Args)]
pub struct Arguments {
    /// The server's admin_listen
    #[arg(long, global = true, value_name = "HOST:PORT", default_value = ADMIN_ADDRESS)]
    addr: String,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Print JSON in place of text
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    credential: Credential,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
#[command(rename_all = "lower")]
enum Action {
    /// Show the nodes, what is wrong, and the size of each table
    Status,
    /// Show the node's identity, memory, disk and caches
    Info,
    /// Exit with 0 if CQL is being served
    Health,
    /// Exit with 0 if the node is well, and can serve writes
    Ready,
    #[command(flatten)]
    Diagnose(Diagnose),
    #[command(flatten)]
    Control(Control),
    /// Show the flushes and compactions that are running or due
    CompactionStats,
    /// Show the row cache's hits, and what other sizes would give
    Cache,
    /// Change when rows go to the SSD tier, until the next start
    Admission(Thresholds),
    /// Write memtables to SSTables, and return when that is done
    Flush(Scope),
    /// Merge each table's SSTables, and return when that is done
    Compact(Scope),
    /// Move write-back's SSTables from the fast device to data_dir, and return when that is done
    Destage(Scope),
    /// Take a snapshot, which `terrace restore` makes a database of
    Snapshot {
        /// Its name [default: the time in milliseconds]
        #[arg(short, long, value_name = "NAME")]
        tag: Option<String>,
        /// Remove it after this long, such as 12h or 30d
        #[arg(long, value_name = "DURATION")]
        ttl: Option<String>,
        /// Even on a node that cannot catch up with its cluster
        #[arg(short, long)]
        force: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show the snapshots, and the space that they hold
    ListSnapshots,
    /// Remove snapshots
    ClearSnapshot(Selection),
    /// Take a backup of the node, or of its whole cluster, to backup.url, and return when it is complete
    Backup,
    /// Show the backups, and the spans of time that they can restore
    ListBackups(backups::Source),
    /// Read and check every object of the backups. Exit with 1 if one is missing or damaged
    VerifyBackup(backups::Source),
    /// Restore tables from a backup or a snapshot into the running node or cluster
    Restore(backups::Restore),
    /// Compare the replicas of every slice, and rebuild those that are damaged or differ. Exit with 1 if a problem is left
    Repair {
        /// Only this keyspace
        keyspace: Option<String>,
    },
    /// Stop serving CQL and flush everything. The process stays until it is stopped
    Drain,
    /// Move this node's replicas to the others, and leave the cluster
    Decommission {
        /// Even if a keyspace is left with fewer nodes than its replication factor
        #[arg(short, long)]
        force: bool,
    },
    /// Remove dead nodes from the cluster, and have their replicas made anew
    RemoveNode {
        /// Even if they were a majority. This loses the writes that only they had
        #[arg(long)]
        force: bool,
        /// As `status` shows them
        host_ids: Vec<String>,
    },
}

/// A command's output.
pub struct Output {
    json: serde_json::Value,
    text: String,
    /// Why the command exits with 1, though it has something to show.
    failure: Option<&'static str>,
}

impl Output {
    pub fn of<T: Serialize>(value: T, text: impl FnOnce(&T) -> String) -> Result<Self> {
        Ok(Self { json: serde_json::to_value(&value)?, text: text(&value), failure: None })
    }

    pub fn message(text: String) -> Result<Self> {
        Ok(Self { json: serde_json::json!({ "result": text.trim_end() }), text, failure: None })
    }

    pub fn failing_if(self, has_failed: bool, failure: &'static str) -> Self {
        Self { failure: has_failed.then_some(failure), ..self }
    }
}

/// Sends the request and prints the answer.
pub fn run(arguments: &Arguments) -> Result<()> {
    let client = Client::new(&arguments.addr, &arguments.credential, arguments.tls_ca.as_deref())?;
    let Output { json, text, failure } = match &arguments.action {
        Action::Status => Output::of(client.status()?, |status| {
            // A server of the first release has only its own.
            let own = |_| [status.own_problems(), status.cluster_problems()].concat();
            report::status(status, &client.query("problems", &[]).unwrap_or_else(own))
        }),
        Action::Info => Output::of(client.status()?, report::info),
        Action::Health => Output::message(client.get("health")?),
        Action::Ready => Output::message(client.get("ready")?),
        Action::Diagnose(command) => command.run(&client),
        Action::Control(command) => command.run(&client),
        Action::CompactionStats => Output::of(client.status()?.compactions, report::compactions),
        Action::Cache => Output::of(client.status()?.cache, ToString::to_string),
        Action::Admission(thresholds) => Output::message(client.run_action("admission", thresholds.parameters())?),
        Action::Flush(scope) => Output::message(client.run_action("flush", scope.parameters())?),
        Action::Compact(scope) => Output::message(client.run_action("compact", scope.parameters())?),
        Action::Destage(scope) => Output::message(client.run_action("destage", scope.parameters())?),
        Action::Snapshot { tag, ttl, force, scope } => {
            let own = [("tag", tag.clone()), ("ttl", ttl.clone()), ("force", force.then(|| "true".into()))];
            let parameters = own.into_iter().chain(scope.parameters());
            let taken: Snapshot = client.parse(&client.run_action("snapshot", parameters)?)?;
            Output::of(taken, |it| {
                let warning = it.warning.as_ref().map_or_else(String::new, |warning| format!("WARNING: {warning}\n"));
                format!("{warning}took the snapshot {}, of {}, in {}\n", it.name, ByteSize(it.bytes), it.path)
            })
        }
        Action::ListSnapshots => {
            Output::of(client.parse::<Vec<Snapshot>>(&client.get("snapshots")?)?, |it| report::snapshots(it))
        }
        Action::ClearSnapshot(selection) => {
            let removed: Vec<Snapshot> = client.parse(&client.run_action("clearsnapshot", selection.parameters())?)?;
            Output::of(removed, |removed| format!("snapshots removed: {}\n", removed.len()))
        }
        Action::Repair { keyspace } => {
            let repair: Repair = client.parse(&client.run_action("repair", [("keyspace", keyspace.clone())])?)?;
            let has_failed = !repair.problems.is_empty();
            Output::of(repair, ToString::to_string).map(|it| it.failing_if(has_failed, "the repair has left problems"))
        }
        Action::Backup => Output::of(client.parse(&client.run_action("backup", [])?)?, backups::report_backup),
        Action::ListBackups(source) => {
            let list: Vec<_> = client.parse(&client.run_action("listbackups", source.parameters())?)?;
            Output::of(list, |list| backups::report_list(list))
        }
        Action::VerifyBackup(source) => {
            let found: Verification = client.parse(&client.run_action("verifybackup", source.parameters())?)?;
            let has_failed = !found.problems.is_empty();
            let output = Output::of(found, backups::report_verification)?;
            Ok(output.failing_if(has_failed, "some objects are missing or damaged"))
        }
        Action::Restore(restore) => {
            Output::of(client.parse(&client.run_action("restore", restore.parameters())?)?, backups::report_restore)
        }
        Action::Drain => Output::message(client.run_action("drain", [])?),
        Action::Decommission { force } => {
            Output::message(client.run_action("decommission", [("force", Some(force.to_string()))])?)
        }
        Action::RemoveNode { force, host_ids } => {
            let parameters = [("host_ids", Some(host_ids.join(","))), ("force", Some(force.to_string()))];
            Output::message(client.run_action("removenode", parameters)?)
        }
    }?;
    let text = if arguments.json { format!("{json:#}\n") } else { text };
    crate::print(text.as_bytes())?;
    failure.map_or(Ok(()), |failure| Err(anyhow!(failure)))
}
