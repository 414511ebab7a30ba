//! The settings of the storage engine.

use anyhow::{Result, ensure};
use terrace_cluster::Tier;
use terrace_storage::{Admission, Collection, CompactionLimits, Options, SyncMode, Watermarks};

use super::layers::Layers;
use super::memory;
use super::values::{
    Bytes, GIB, KIB, MIB, count, duration, duration_or_none, flag, lifetime, one_of, path, percent, size,
};

pub fn take(layers: &mut Layers, memory: usize, tier: Tier) -> Result<Options> {
    let defaults = Options::new(layers.take("data_dir", path, "data")?);
    let period = layers.take("commitlog.sync_period", duration, "10s")?;
    let modes = [("group", SyncMode::Group), ("periodic", SyncMode::Periodic(period))];
    let memtables = Bytes((memory / 8).clamp(8 * MIB, GIB));
    let indexes = Bytes((memory / if memory::is_tight(memory) { 32 } else { 16 }).max(8 * MIB));
    let ram = Bytes(memory / if memory::is_tight(memory) { 16 } else { 4 });
    let collections = [
        ("silent", Collection::Silent),
        ("copy_all", Collection::CopyAll),
        ("watermarks", Collection::Watermarks(watermarks(layers)?)),
    ];
    let daily_writes = layers.take("cache.ssd_daily_writes", size(0..=usize::MAX), 0)?;
    let (segment, mutation) = (Bytes(defaults.log_segment_size), Bytes(defaults.max_mutation_size));
    let ssd = Bytes(defaults.ssd_cache_size as usize);
    Ok(Options {
        log_dir: layers.take("commitlog.dir", path, defaults.log_dir.display())?,
        sync: layers.take("commitlog.sync", one_of(modes), "group")?,
        log_segment_size: layers.take("commitlog.segment_size", size(64 * KIB..=GIB), segment)?,
        max_mutation_size: layers.take("limits.max_mutation_size", size(KIB..=GIB), mutation)?,
        memtable_size: layers.take("memtable.size", size(64 * KIB..=usize::MAX), memtables)?,
        ram_cache_size: layers.take("cache.ram_size", size(0..=usize::MAX), ram)?,
        ssd_cache_dir: layers.take("cache.ssd_dir", path, defaults.ssd_cache_dir.display())?,
        ssd_cache_size: layers.take("cache.ssd_size", size(0..=usize::MAX), ssd)? as u64,
        admission: admission(layers)?,
        collection: layers.take(
            "cache.collection",
            one_of(collections),
            if tier == Tier::Ssd { "watermarks" } else { "silent" },
        )?,
        ssd_daily_writes: (daily_writes > 0).then_some(daily_writes as u64),
        write_back_size: layers.take("cache.write_back_size", size(0..=usize::MAX), 0)? as u64,
        catalogue_dir: layers.take("catalogue.dir", path, defaults.catalogue_dir.display())?,
        block_size: layers.take("sstable.block_size", size(256..=MIB), Bytes(defaults.block_size))?,
        index_cache_size: layers.take("sstable.index_cache_size", size(64 * KIB..=usize::MAX), indexes)?,
        read_threads: layers.take("sstable.read_threads", count(1..=1024), defaults.read_threads)?,
        auto_snapshot: layers.take("snapshot.auto", flag, true)? && tier == Tier::Hdd,
        auto_snapshot_ttl: layers.take("snapshot.auto_ttl", lifetime, 0)?.map(|ttl| ttl.as_secs().cast_signed()),
        ..defaults
    })
}

pub fn compaction_limits(layers: &mut Layers) -> Result<CompactionLimits> {
    let mut limits = CompactionLimits::default();
    limits.threads = layers.take("compaction.threads", count(1..=1024), limits.threads)?;
    let rate = layers.take("compaction.throughput", size(0..=usize::MAX), 0)?;
    ensure!(rate == 0 || rate >= 64 * KIB, "compaction.throughput must be 0, for no limit, or at least 64KiB");
    limits.bytes_per_second = (rate > 0).then_some(rate as u64);
    Ok(limits)
}

fn watermarks(layers: &mut Layers) -> Result<Watermarks> {
    let defaults = Watermarks::default();
    let high = layers.take("cache.high_watermark", percent, format!("{}%", defaults.high))?;
    let low = layers.take("cache.low_watermark", percent, format!("{}%", defaults.low))?;
    ensure!(low < high, "cache.low_watermark ({low}%) must be below cache.high_watermark ({high}%)");
    let spare = layers.take("cache.spare_recent", duration_or_none, format!("{}s", defaults.spare))?;
    Ok(Watermarks { high, low, spare: spare.map_or(0, |spare| spare.as_secs_f64().ceil() as i64) })
}

fn admission(layers: &mut Layers) -> Result<Admission> {
    let presets: [_; 4] = std::array::from_fn(|index| (Admission::PRESET_NAMES[index], Admission::PRESETS[index]));
    let preset = layers.take("cache.admission", one_of(presets), "general")?;
    let mut threshold = |key, preset: u8| {
        let threshold = layers.take_optional(key, count(0..=Admission::MAX_THRESHOLD.into()));
        threshold.map(|threshold| threshold.map_or(preset, |threshold| threshold as u8))
    };
    Ok(Admission {
        read_threshold: threshold("cache.read_threshold", preset.read_threshold)?,
        write_threshold: threshold("cache.write_threshold", preset.write_threshold)?,
    })
}
