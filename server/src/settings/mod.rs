//! Every setting, with its key and its default. `docs/configuration.md` describes them.
//!
//! `layers` merges the three sources into text by key, `values` parses that text, and `memory` finds the figure that
//! the budgets default from.

mod access;
mod layers;
mod memory;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use terrace_cql::NodeInfo;
use terrace_storage::{Admission, Collection, Options, SyncMode};
use tracing::level_filters::LevelFilter;

use crate::access::AccessSettings;
use crate::native::Limits;
use layers::Layers;
use values::{address, count, duration, one_of, path, size, text};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// Where the admin port is unless `admin_listen` says otherwise.
pub const ADMIN_ADDRESS: SocketAddr = loopback(9180);

/// What the server has been asked to be.
pub struct Settings {
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    pub threads: usize,
    pub log_level: LevelFilter,
    pub node: NodeInfo,
    pub access: AccessSettings,
    pub limits: Limits,
    pub statement_limits: terrace_cql::Limits,
    pub storage: Options,
    /// Environment variables that look like settings, and are not.
    pub ignored_variables: Vec<String>,
}

impl Settings {
    /// Reads the file, the environment and the `KEY=VALUE` overrides, each of which beats the one before.
    pub fn load(file: Option<&Path>, overrides: &[String]) -> Result<Self> {
        let text = |text: std::ffi::OsString| text.into_string().ok();
        let environment = std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value)));
        Self::from_layers(Layers::merge(file, environment.collect(), overrides)?, memory::available())
    }

    fn from_layers(mut layers: Layers, memory: usize) -> Result<Self> {
        refuse_missing_features(&layers)?;
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let levels = [
            ("error", LevelFilter::ERROR),
            ("warn", LevelFilter::WARN),
            ("info", LevelFilter::INFO),
            ("debug", LevelFilter::DEBUG),
        ];
        let limits = limits(&mut layers, memory)?;
        Ok(Self {
            listen: layers.take("listen", address, loopback(9042))?,
            admin_listen: layers.take("admin_listen", address, ADMIN_ADDRESS)?,
            threads: layers.take("threads", count(1..=1024), cores)?,
            log_level: layers.take("log_level", one_of(levels), LevelFilter::INFO)?,
            node: NodeInfo {
                cluster_name: layers.take("cluster_name", text, "Terrace".into())?,
                datacenter: layers.take("datacenter", text, "datacenter1".into())?,
                rack: layers.take("rack", text, "rack1".into())?,
            },
            access: access::take(&mut layers)?,
            statement_limits: statement_limits(&mut layers, memory, &limits)?,
            limits,
            storage: storage(&mut layers, memory)?,
            ignored_variables: layers.finish()?,
        })
    }
}

const fn loopback(port: u16) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), port)
}

fn limits(layers: &mut Layers, memory: usize) -> Result<Limits> {
    let in_flight = (memory / 32).clamp(4 * MIB, 64 * MIB);
    Ok(Limits {
        max_connections: layers.take("limits.max_connections", count(1..=1 << 20), 10_000)?,
        max_frame_size: layers.take("limits.max_frame_size", size(64 * KIB..=256 * MIB), 16 * MIB)?,
        requests_per_connection: layers.take("limits.requests_per_connection", count(1..=32_768), 1024)?,
        in_flight_size: layers.take("limits.in_flight_size", size(64 * KIB..=usize::MAX), in_flight)?,
        unread_size: layers.take("limits.unread_size", size(MIB..=usize::MAX), 2 * in_flight)?,
        stall_timeout: layers.take("limits.stall_timeout", duration, Duration::from_secs(2))?,
    })
}

fn statement_limits(layers: &mut Layers, memory: usize, limits: &Limits) -> Result<terrace_cql::Limits> {
    let (defaults, share) = (terrace_cql::Limits::default(), (memory / 16).clamp(32 * MIB, GIB));
    Ok(terrace_cql::Limits {
        read_timeout: layers.take("limits.read_timeout", duration, defaults.read_timeout)?,
        write_timeout: layers.take("limits.write_timeout", duration, defaults.write_timeout)?,
        result_size: layers.take("limits.result_size", size(MIB..=usize::MAX), share)?,
        mutations_size: limits.in_flight_size.saturating_mul(2),
        prepared_size: layers.take(
            "limits.prepared_size",
            size(MIB..=usize::MAX),
            share.min(defaults.prepared_size),
        )?,
    })
}

fn storage(layers: &mut Layers, memory: usize) -> Result<Options> {
    let defaults = Options::new(layers.take("data_dir", path, PathBuf::from("data"))?);
    let period = layers.take("commitlog.sync_period", duration, Duration::from_secs(10))?;
    let modes = [("group", SyncMode::Group), ("periodic", SyncMode::Periodic(period))];
    let memtables = (memory / 8).clamp(8 * MIB, GIB);
    let indexes = (memory / 32).clamp(8 * MIB, 256 * MIB);
    let collections = [("silent", Collection::Silent), ("copy_all", Collection::CopyAll)];
    let daily_writes = layers.take("cache.ssd_daily_writes", size(0..=usize::MAX), 0)?;
    Ok(Options {
        log_dir: layers.take("commitlog.dir", path, defaults.log_dir)?,
        sync: layers.take("commitlog.sync", one_of(modes), defaults.sync)?,
        log_segment_size: layers.take("commitlog.segment_size", size(64 * KIB..=GIB), defaults.log_segment_size)?,
        max_mutation_size: layers.take("limits.max_mutation_size", size(KIB..=GIB), defaults.max_mutation_size)?,
        memtable_size: layers.take("memtable.size", size(64 * KIB..=usize::MAX), memtables)?,
        ram_cache_size: layers.take("cache.ram_size", size(0..=usize::MAX), memory / 4)?,
        ssd_cache_dir: layers.take("cache.ssd_dir", path, defaults.ssd_cache_dir)?,
        ssd_cache_size: layers.take("cache.ssd_size", size(0..=usize::MAX), defaults.ssd_cache_size as usize)? as u64,
        admission: admission(layers)?,
        collection: layers.take("cache.collection", one_of(collections), defaults.collection)?,
        ssd_daily_writes: (daily_writes > 0).then_some(daily_writes as u64),
        write_back_size: layers.take("cache.write_back_size", size(0..=usize::MAX), 0)? as u64,
        catalogue_dir: layers.take("catalogue.dir", path, defaults.catalogue_dir)?,
        block_size: layers.take("sstable.block_size", size(256..=MIB), defaults.block_size)?,
        index_cache_size: layers.take("sstable.index_cache_size", size(64 * KIB..=usize::MAX), indexes)?,
        read_threads: layers.take("sstable.read_threads", count(1..=1024), defaults.read_threads)?,
        ..defaults
    })
}

fn admission(layers: &mut Layers) -> Result<Admission> {
    let presets: [_; 4] = std::array::from_fn(|index| (Admission::PRESET_NAMES[index], Admission::PRESETS[index]));
    let preset = layers.take("cache.admission", one_of(presets), Admission::default())?;
    let mut threshold = |key, default: u8| {
        layers.take(key, count(0..=Admission::MAX_THRESHOLD.into()), default.into()).map(|threshold| threshold as u8)
    };
    Ok(Admission {
        read_threshold: threshold("cache.read_threshold", preset.read_threshold)?,
        write_threshold: threshold("cache.write_threshold", preset.write_threshold)?,
    })
}

/// Someone who asks for a cluster must not be left thinking that they have one.
fn refuse_missing_features(layers: &Layers) -> Result<()> {
    if let Some(key) = layers.keys().find(|key| key.starts_with("cluster.")) {
        bail!("{key}: this release has no clusters; remove the setting");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: Option<&Path>, environment: &[(&str, &str)], overrides: &[&str]) -> Result<Settings> {
        let environment = environment.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        let overrides: Vec<_> = overrides.iter().map(|&text| text.to_owned()).collect();
        Settings::from_layers(Layers::merge(file, environment, &overrides)?, 512 * MIB)
    }

    #[test]
    fn defaults_follow_the_memory_and_the_data_directory() {
        let settings = load(None, &[], &["data_dir=/d", "auth.enabled=false"]).unwrap();
        assert_eq!(settings.listen.to_string(), "127.0.0.1:9042");
        assert_eq!((settings.storage.memtable_size, settings.storage.ram_cache_size), (64 * MIB, 128 * MIB));
        assert!(settings.storage.log_dir.starts_with("/d"));
    }

    #[test]
    fn overrides_beat_variables_which_beat_the_file() {
        let folder = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("a.toml", "rack = 'file'\ndatacenter = 'file'\n[cache]\nram_size = 0\nssd_size = '1GiB'"),
            ("a.yaml", "rack: file\ndatacenter: file\ncache: {ram_size: 0, ssd_size: 1GiB}\nmemtable:"),
        ] {
            let file = folder.path().join(name);
            std::fs::write(&file, text).unwrap();
            let environment = [("TERRACE_CACHE__SSD_SIZE", "1.5 MiB"), ("TERRACE_RACK", "variable"), ("HOME", "/")];
            let settings = load(Some(&file), &environment, &["rack=a=b"]).unwrap();
            assert_eq!((&*settings.node.datacenter, &*settings.node.rack), ("file", "a=b"));
            assert_eq!((settings.storage.ram_cache_size, settings.storage.ssd_cache_size), (0, 3 << 19));
        }
    }

    #[test]
    fn a_mistake_is_refused_by_name() {
        for setting in [
            "cache.ramsize=1GiB",
            "cache=1",
            "cache.ram_size=big",
            "cache.ram_size=512",
            "cache.ram_size=-1MiB",
            "cache.admission=all",
            "cache.read_threshold=16",
            "memtable.size=0",
            "commitlog.sync=never",
            "commitlog.sync_period=0s",
            "listen=9042",
            "threads=0",
            "data_dir=",
            "data_dir",
            "auth.enabled=yes",
            "auth.hash_cost=31",
            "auth.reset_superuser=true",
            "auth.admin_token=secret",
            "auth.superuser_password=secret",
            "tls.cert=a.pem",
            "tls.client_ca=a.pem",
            "cluster.seeds=127.0.0.1:7000",
        ] {
            let message = format!("{:#}", load(None, &[], &[setting]).err().unwrap());
            assert!(message.contains(setting.split('=').next().unwrap()) && !message.contains("secret"), "{message}");
        }
    }

    #[test]
    fn a_badly_written_secret_is_not_repeated() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("a.toml");
        std::fs::write(&file, "[auth]\nsuperuser_password = hunter2").unwrap();
        for (outcome, place) in
            [(load(Some(&file), &[], &[]), "line 2"), (load(None, &[], &["auth.x:hunter2"]), "auth.x")]
        {
            let message = format!("{:#}", outcome.err().unwrap());
            assert!(message.contains(place) && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn only_a_variable_with_a_section_must_be_a_setting() {
        assert_eq!(load(None, &[("TERRACE_PORT", "tcp://")], &[]).unwrap().ignored_variables, ["TERRACE_PORT"]);
        let message = load(None, &[("TERRACE_CACHE__SIZE", "1GiB")], &[]).err().unwrap().to_string();
        assert!(message.contains("TERRACE_CACHE__SIZE"), "{message}");
    }
}
