//! Every setting, with its key and its default. `descriptions` describes them in a line, and the manual in full.
//!
//! - `layers` merges the file, the environment and the command line into text by key.
//! - A `file` is TOML or `yaml`, in any `encoding`. `cassandra` translates a `cassandra.yaml`.
//! - `values` parses the text, for this module and for the sections `access`, `audit`, `backup`, `cluster`, `guardrails`
//!   and `storage`.
//! - `memory` finds the size that budgets default from, and `location` keeps a node's datacenter and rack fixed.
//! - `effective` shows the outcome. `live` changes it in a running server.

mod access;
mod audit;
mod backup;
mod cassandra;
mod cluster;
mod descriptions;
mod effective;
mod encoding;
mod file;
mod guardrails;
mod layers;
mod live;
mod location;
mod memory;
mod storage;
#[cfg(test)]
mod tests;
mod values;
mod yaml;

use std::net::SocketAddr;
use std::num::NonZero;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use humantime::format_duration;
use terrace_cql::{Guardrails, NodeInfo};
use terrace_storage::{CompactionLimits, Options};
use tracing::level_filters::LevelFilter;

use crate::access::{AccessSettings, AuditSettings};
use crate::native::Limits;
use crate::telemetry::LogFormat;
use effective::Effective;
pub use effective::Setting;
use layers::Layers;
pub use live::{Changes, LiveSettings};
pub use location::FromSnitch;
pub use values::lifetime;
use values::{Bytes, GIB, KIB, MIB, address, count, duration, duration_or_none, one_of, size, text};

/// Where the admin port is unless `admin_listen` says otherwise.
pub const ADMIN_ADDRESS: &str = "127.0.0.1:9180";

/// The server's settings, parsed and checked.
pub struct Settings {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub threads: usize,
    pub is_memory_tight: bool,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    pub slow_query_threshold: Option<Duration>,
    pub node: NodeInfo,
    pub from_snitch: FromSnitch,
    pub access: AccessSettings,
    pub audit: AuditSettings,
    pub limits: Limits,
    pub statement_limits: terrace_cql::Limits,
    pub guardrails: Guardrails,
    pub storage: Options,
    pub compaction: CompactionLimits,
    pub scrub_period: Option<Duration>,
    pub backup: terrace_backup::Options,
    /// `None` for a standalone node.
    pub cluster: Option<terrace_cluster::Options>,
    pub cluster_tuning: terrace_cluster::Tuning,
    /// The same settings as text, with notes on what was given and has no effect.
    pub effective: Effective,
}

impl Settings {
    /// Reads the file, the environment and the `KEY=VALUE` overrides, each of which beats the one before.
    pub fn load(file: Option<&Path>, overrides: &[String]) -> Result<Self> {
        Self::from_layers(Layers::merge(file, environment(), overrides)?, memory::available())
    }

    /// Loads the settings for a client of the admin port, which needs only to find its token. The client does not know
    /// the server's command line, so whatever in a `cassandra.yaml` depends on that is skipped.
    pub fn load_for_client(file: Option<&Path>) -> Result<Self> {
        Self::from_layers(Layers::merge_for_client(file, environment())?, memory::available())
    }

    fn from_layers(mut layers: Layers, memory: usize) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
        ];
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        layers.take_optional(cassandra::IGNORE, |names| Ok(names.len()))?;
        let limits = limits(&mut layers, memory)?;
        let from_snitch = FromSnitch(["datacenter", "rack"].map(|key| layers.is_translated(key)));
        let node = NodeInfo {
            cluster_name: layers.take("cluster_name", text, "Terrace")?,
            datacenter: layers.take("datacenter", text, "datacenter1")?,
            rack: layers.take("rack", text, "rack1")?,
        };
        let tier = cluster::tier(&mut layers)?;
        let storage = storage::take(&mut layers, memory, tier)?;
        let scrub_period = layers.take("scrub.period", lifetime, "30d")?;
        let (mut cluster_tuning, backup) = (cluster::tuning(&mut layers, scrub_period)?, backup::take(&mut layers)?);
        cluster_tuning.archive_log_size = backup.url.as_ref().map_or(0, |_| backup.log_size);
        Ok(Self {
            listen: layers.take("listen", address, "127.0.0.1:9042")?,
            admin_listen: layers.take("admin_listen", address, ADMIN_ADDRESS)?,
            threads: layers.take("threads", count(1..=1024), cores.min(1024))?,
            is_memory_tight: memory::is_tight(memory),
            log_level: layers.take("log_level", one_of(levels), "info")?,
            log_format: layers.take("log_format", one_of(formats), "text")?,
            slow_query_threshold: layers.take("slow_query_threshold", duration_or_none, "500ms")?,
            access: access::take(&mut layers)?,
            statement_limits: statement_limits(&mut layers, memory, &limits)?,
            guardrails: guardrails::take(&mut layers)?,
            audit: audit::take(&mut layers, &storage.data_dir)?,
            limits,
            cluster: cluster::take(&mut layers, (tier, &cluster_tuning), &node, &storage)?,
            cluster_tuning,
            scrub_period,
            backup,
            node,
            from_snitch,
            storage,
            compaction: storage::compaction_limits(&mut layers)?,
            effective: layers.finish()?,
        })
    }
}

fn environment() -> config::Map<String, String> {
    let text = |text: std::ffi::OsString| text.into_string().ok();
    std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value))).collect()
}

fn limits(layers: &mut Layers, memory: usize) -> Result<Limits> {
    let in_flight = (memory / 32).clamp(4 * MIB, 64 * MIB);
    Ok(Limits {
        max_connections: layers.take("limits.max_connections", count(1..=1 << 20), 10_000)?,
        max_frame_size: layers.take("limits.max_frame_size", size(64 * KIB..=256 * MIB), "16MiB")?,
        requests_per_connection: layers.take("limits.requests_per_connection", count(1..=32_768), 1024)?,
        in_flight_size: layers.take("limits.in_flight_size", size(64 * KIB..=usize::MAX), Bytes(in_flight))?,
        unread_size: layers.take("limits.unread_size", size(MIB..=usize::MAX), Bytes(2 * in_flight))?,
        stall_timeout: layers.take("limits.stall_timeout", duration, "2s")?,
    })
}

fn statement_limits(layers: &mut Layers, memory: usize, limits: &Limits) -> Result<terrace_cql::Limits> {
    let (defaults, share) = (terrace_cql::Limits::default(), (memory / 16).clamp(32 * MIB, GIB));
    let prepared = Bytes(share.min(defaults.prepared_size));
    Ok(terrace_cql::Limits {
        read_timeout: layers.take("limits.read_timeout", duration, format_duration(defaults.read_timeout))?,
        write_timeout: layers.take("limits.write_timeout", duration, format_duration(defaults.write_timeout))?,
        result_size: layers.take("limits.result_size", size(MIB..=usize::MAX), Bytes(share))?,
        mutations_size: limits.in_flight_size.saturating_mul(2),
        prepared_size: layers.take("limits.prepared_size", size(MIB..=usize::MAX), prepared)?,
    })
}
