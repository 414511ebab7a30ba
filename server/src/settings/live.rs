//! The settings of a running server, which `terrace admin set` and SIGHUP change.
//!
//! Each change parses all settings anew, and is applied whole or not at all. What was `set` beats the file until the next start.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::effective::{Effective, Setting};
use super::layers::Layers;
use super::{Settings, cassandra, environment, memory};

/// The settings that take effect at once. One that ends in a dot stands for its section, except for [`FIXED`].
const LIVE: [&str; 16] = [
    "audit.",
    "backup.rate",
    "cache.admission",
    "cache.ram_size",
    "cache.read_threshold",
    "cache.ssd_size",
    "cache.write_threshold",
    "cassandra.ignore",
    "cluster.transfer_rate",
    "compaction.",
    "guardrails.",
    "limits.",
    "log_level",
    "log_partition_keys",
    "slow_query_threshold",
    "sstable.index_cache_size",
];
const FIXED: [&str; 2] = ["audit.dir", "limits.max_mutation_size"];

pub struct LiveSettings {
    file: Option<PathBuf>,
    overrides: Vec<String>,
    /// As at the start, so that the defaults stay the same.
    memory: usize,
    /// The SSD tier cannot grow beyond its size at the start.
    max_ssd_size: u64,
    /// Held during a change.
    sources: Mutex<Sources>,
    /// What is in effect, and the keys whose new values wait for a restart.
    running: Mutex<(Effective, Vec<&'static str>)>,
}

#[derive(Clone)]
struct Sources {
    /// The file, the environment and the command line, as last read.
    loaded: Layers,
    set: BTreeMap<String, String>,
}

/// What a change has done.
#[derive(Default, Deserialize, Serialize)]
pub struct Changes {
    /// The new value of each setting that has changed.
    pub applied: BTreeMap<String, String>,
    /// The settings that the file now has otherwise, and that keep their values until a restart.
    pub needs_restart: Vec<String>,
}

/// Puts in effect those of the new settings that have these keys.
pub type Apply<'a> = &'a dyn Fn(&Settings, &[&'static str]) -> Result<()>;

fn is_live(key: &str) -> bool {
    !FIXED.contains(&key) && LIVE.iter().any(|&live| key == live || live.ends_with('.') && key.starts_with(live))
}

impl LiveSettings {
    /// Like [`Settings::load`].
    pub fn load(file: Option<PathBuf>, overrides: Vec<String>) -> Result<(Settings, Self)> {
        let (loaded, memory) = (Layers::merge(file.as_deref(), environment(), &overrides)?, memory::available());
        let settings = Settings::from_layers(loaded.clone(), memory)?;
        let (sources, running) = (Sources { loaded, set: BTreeMap::new() }, (settings.effective.clone(), Vec::new()));
        let max_ssd_size = settings.storage.ssd_cache_size;
        Ok((settings, Self { file, overrides, memory, max_ssd_size, sources: sources.into(), running: running.into() }))
    }

    /// Every setting, as it is in effect.
    pub fn list(&self) -> Vec<Setting> {
        self.running.lock().0.list(is_live)
    }

    pub fn needing_restart(&self) -> Vec<&'static str> {
        self.running.lock().1.clone()
    }

    /// Changes settings, by their keys or Cassandra's. It fails, and changes nothing, if any needs a restart. Blocks.
    pub fn set(&self, values: &[(String, String)], apply: Apply<'_>) -> Result<Changes> {
        let mut sources = self.sources.lock();
        let mut new = sources.clone();
        let values: Vec<_> = values.iter().map(|(key, value)| cassandra::own_name(key, value)).collect();
        for (key, _) in &values {
            if self.running.lock().0.has(key) && !is_live(key) {
                bail!("{key} needs a restart; put it in the configuration, and restart the node");
            } else if key == "cache.admission" {
                new.set.retain(|other, _| !matches!(&**other, "cache.read_threshold" | "cache.write_threshold"));
            }
        }
        new.set.extend(values.iter().cloned());
        let wanted = new.parse(self.memory)?;
        if wanted.storage.ssd_cache_size > self.max_ssd_size && values.iter().any(|(key, _)| key == "cache.ssd_size") {
            bail!("cache.ssd_size needs a restart to grow beyond what it was at the start");
        }
        self.change_to(&wanted, apply).inspect(|_| *sources = new)
    }

    /// Reads the file again. Blocks.
    pub fn reload(&self, apply: Apply<'_>) -> Result<Changes> {
        let mut sources = self.sources.lock();
        let loaded = Layers::merge(self.file.as_deref(), environment(), &self.overrides)?;
        let new = Sources { loaded, set: sources.set.clone() };
        self.change_to(&new.parse(self.memory)?, apply).inspect(|_| *sources = new)
    }

    fn change_to(&self, wanted: &Settings, apply: Apply<'_>) -> Result<Changes> {
        let is_too_large = |key| key == "cache.ssd_size" && wanted.storage.ssd_cache_size > self.max_ssd_size;
        let differences = self.running.lock().0.differences(&wanted.effective);
        let (live, fixed): (Vec<_>, Vec<_>) =
            differences.into_iter().partition(|&key| is_live(key) && !is_too_large(key));
        apply(wanted, &live)?;
        let (running, needs_restart) = &mut *self.running.lock();
        let applied = live.iter().map(|&key| (key.to_owned(), running.adopt(key, &wanted.effective))).collect();
        *needs_restart = fixed;
        Ok(Changes { applied, needs_restart: needs_restart.iter().map(ToString::to_string).collect() })
    }
}

impl Sources {
    fn parse(&self, memory: usize) -> Result<Settings> {
        let mut layers = self.loaded.clone();
        self.set.iter().for_each(|(key, value)| layers.set_at_runtime(key, value));
        Settings::from_layers(layers, memory)
    }
}
