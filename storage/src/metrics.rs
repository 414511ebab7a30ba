//! Every metric that storage reports, registered once so that counting is one atomic add.

use metrics::{Counter, Gauge, Histogram};

/// Counts things and their bytes.
pub(crate) struct CountAndBytes(Counter, Counter);

impl CountAndBytes {
    pub fn add(&self, bytes: usize) {
        self.0.increment(1);
        self.1.increment(bytes as u64);
    }
}

/// Declares the struct `Metrics` of a crate, from one line for each field: its type, name, label and help.
#[doc(hidden)]
#[macro_export]
macro_rules! declare_metrics {
    ($($field:ident: $kind:ident $name:literal $({$info:literal: $value:literal})? $help:literal,)*) => {
        pub(crate) struct Metrics {
            $(pub $field: $kind,)*
        }

        impl Metrics {
            pub fn register() -> Self {
                Self { $($field: $crate::declare_metrics!(@$kind $name $help $($info $value)?),)* }
            }
        }
    };
    (@Counter $name:literal $help:literal $($info:literal $value:literal)?) => {{
        ::metrics::describe_counter!($name, $help);
        ::metrics::counter!($name $(, $info => $value)?)
    }};
    (@CountAndBytes $name:literal $help:literal $info:literal $value:literal) => {{
        ::metrics::describe_counter!(concat!($name, "_total"), concat!("Entries ", $help));
        ::metrics::describe_counter!(concat!($name, "_bytes_total"), concat!("Bytes of entries ", $help));
        CountAndBytes(
            ::metrics::counter!(concat!($name, "_total"), $info => $value),
            ::metrics::counter!(concat!($name, "_bytes_total"), $info => $value),
        )
    }};
    (@Gauge $name:literal $help:literal $($info:literal $value:literal)?) => {{
        ::metrics::describe_gauge!($name, $help);
        ::metrics::gauge!($name $(, $info => $value)?)
    }};
    (@Histogram $name:literal $help:literal) => {{
        ::metrics::describe_histogram!($name, $help);
        ::metrics::histogram!($name)
    }};
}

declare_metrics! {
    log_records: Counter "terrace_commitlog_records_total" "Commands and groups of writes appended to the commit log.",
    log_written: Counter "terrace_commitlog_written_bytes_total" "Bytes appended to the commit log.",
    log_syncs: Counter "terrace_commitlog_syncs_total" "Syncs of the commit log.",
    log_sync_time: Histogram "terrace_commitlog_sync_duration_seconds" "Time taken by a sync of the commit log.",
    log_bytes: Gauge "terrace_commitlog_bytes" "Bytes written to the segments of the commit log that are still needed.",
    write_stalls: Counter "terrace_write_stalls_total" "Times that writes waited for a flush.",
    write_delay: Histogram "terrace_write_delay_seconds" "Time for which a write was held back because of a backlog.",
    memory_pressure: Gauge "terrace_write_pressure" {"cause": "memtables"} "How much a backlog slows writes, from 0 to 1.",
    log_pressure: Gauge "terrace_write_pressure" {"cause": "commitlog"} "How much a backlog slows writes, from 0 to 1.",
    disk_pressure: Gauge "terrace_write_pressure" {"cause": "disk"} "How much a backlog slows writes, from 0 to 1.",
    run_pressure: Gauge "terrace_write_pressure" {"cause": "compaction"} "How much a backlog slows writes, from 0 to 1.",
    writes_stopped: Gauge "terrace_writes_stopped" "1 while writes are refused, after a failure or for a full disk.",
    disk_free: Gauge "terrace_data_disk_free_bytes" "Free space on the device of the data directory.",
    disk_size: Gauge "terrace_data_disk_size_bytes" "Size of the device of the data directory.",
    snapshots: Gauge "terrace_snapshots" "Snapshots in the data directory.",
    snapshot_bytes: Gauge "terrace_snapshot_bytes" "Space that only snapshots hold.",
    damaged_sstables: Gauge "terrace_damaged_sstables" "SSTables that could not be read.",
    scrubbed: Counter "terrace_scrubbed_bytes_total" "Bytes of SSTables read to look for damage.",
    background_errors: Counter "terrace_background_errors_total" "Flushes and compactions that failed.",

    memtable_bytes: Gauge "terrace_memtable_bytes" "Memory taken by memtables.",
    flushes: Counter "terrace_flushes_total" "Memtables flushed.",
    flush_written: Counter "terrace_flush_written_bytes_total" "Bytes of SSTables written by flushes.",
    flush_time: Histogram "terrace_flush_duration_seconds" "Time taken by a flush.",
    compactions: Counter "terrace_compactions_total" "Compactions finished.",
    pending_compactions: Gauge "terrace_compactions_pending" "Compactions that are due or unfinished, and have no thread.",
    running_compactions: Gauge "terrace_compactions_running" "Compactions that are running.",
    compaction_read: Counter "terrace_compaction_read_bytes_total" "Bytes of SSTables replaced by compactions.",
    compaction_written: Counter "terrace_compaction_written_bytes_total" "Bytes of SSTables written by compactions.",
    expired_sstables: Counter "terrace_sstables_expired_total" "SSTables dropped unread, as all in them had expired.",
    purge_conflicts: Counter "terrace_compaction_purge_conflicts_total"
        "Steps of compactions done again without purging, as a write came that a purged tombstone shadows.",
    compaction_time: Histogram "terrace_compaction_duration_seconds" "Time taken by a compaction.",
    compaction_wait: Histogram "terrace_compaction_wait_seconds"
        "Time for which background I/O waited for queries' reads, or for the rate limit.",
    manifest_written: Counter "terrace_manifest_written_bytes_total" "Bytes of edits and rewrites of the manifest.",
    ingested: Counter "terrace_ingested_bytes_total" "Bytes of SSTables adopted from exports.",

    sorted_runs: Gauge "terrace_sorted_runs_max" "Sorted runs of the tree that has the most.",
    open_sstables: Gauge "terrace_sstables_open" "SSTables whose summaries are in memory.",
    sstables: Gauge "terrace_sstables" "Live SSTables.",
    sstable_bytes: Gauge "terrace_sstable_bytes" "Size of live SSTables on disk.",
    data_bytes: Gauge "terrace_sstable_uncompressed_bytes" "Size of the rows of live SSTables before compression.",
    write_back_bytes: Gauge "terrace_write_back_bytes" "Size of the SSTables that lie only on the fast device.",
    sstable_reads: Counter "terrace_sstable_reads_total" "Reads of SSTable data blocks for queries.",
    index_reads: Counter "terrace_sstable_index_reads_total" "Reads of summaries, filters and index pages from SSTables.",
    index_ssd_reads: Counter "terrace_sstable_index_ssd_reads_total" "Reads of them from their copies on the SSD.",
    index_ssd_bytes: Gauge "terrace_sstable_index_ssd_bytes" "Size of those copies.",
    index_bytes: Gauge "terrace_sstable_index_bytes" "Memory taken by summaries, filters and index pages.",
    index_searches: Counter "terrace_index_searches_total" "Steps of searches by secondary indexes.",
    index_candidates: Counter "terrace_index_candidates_total" "Rows and partitions that such searches have read.",
    stale_candidates: Counter "terrace_index_stale_candidates_total" "Rows that an index named, and that had changed since.",
    attached_bytes: Gauge "terrace_index_bytes" "Size of the secondary indexes in live SSTables.",
    read_memory: Gauge "terrace_read_memory_bytes" "Memory reserved for blocks by reads, flushes and compactions.",
    read_memory_limit: Gauge "terrace_read_memory_limit_bytes" "The budget for that memory.",
    read_memory_waits: Counter "terrace_read_memory_waits_total" "Times that a read waited for that budget.",

    catalogue_entries: Gauge "terrace_catalogue_entries" "Column sets in the schema catalogue.",
    catalogue_saved: Gauge "terrace_catalogue_saved_bytes"
        "Bytes that live SSTables save against naming columns in each row, before compression.",

    ram_hits: Counter "terrace_row_cache_hits_total" {"tier": "ram"} "Reads served by each tier of the row cache.",
    ssd_hits: Counter "terrace_row_cache_hits_total" {"tier": "ssd"} "Reads served by each tier of the row cache.",
    cache_misses: Counter "terrace_row_cache_misses_total" "Reads that went on to the SSTables.",
    ram_hit_bytes: Counter "terrace_row_cache_hit_bytes_total" {"tier": "ram"} "Bytes of the entries that served reads.",
    ssd_hit_bytes: Counter "terrace_row_cache_hit_bytes_total" {"tier": "ssd"} "Bytes of the entries that served reads.",
    miss_bytes: Counter "terrace_row_cache_miss_bytes_total" "Bytes of rows that misses got from the SSTables.",
    partial_misses: Counter "terrace_row_cache_partial_misses_total" "Misses in partitions that had other ranges cached.",
    shadowed_reads: Counter "terrace_row_cache_shadowed_reads_total"
        "Reads made again from the SSTables, as a cached tombstone shadowed a recent write.",
    shared_reads: Counter "terrace_row_cache_shared_reads_total" "Reads that waited for another's I/O and did none.",
    hit_ratio: Gauge "terrace_row_cache_hit_ratio" "Share of reads that either tier served, in the last minute or two.",
    ram_entries: Gauge "terrace_ram_cache_entries" "Entries in the RAM tier.",
    ram_bytes: Gauge "terrace_ram_cache_bytes" "Memory taken by the RAM tier.",
    ram_evictions: Counter "terrace_ram_cache_evictions_total" "Entries evicted from the RAM tier.",
    block_cache_bytes: Gauge "terrace_block_cache_bytes" "Memory of the RAM tier that decoded blocks have borrowed.",
    block_cache_hits: Counter "terrace_block_cache_hits_total" "Blocks that short scans found decoded.",
    block_cache_misses: Counter "terrace_block_cache_misses_total" "Blocks that short scans had to read and decode.",

    ssd_up: Gauge "terrace_ssd_cache_up" "1 if the SSD tier is on and its device works.",
    thrashing: Gauge "terrace_ssd_cache_thrashing_ratio"
        "Entries evicted from the SSD tier for each read, in the last minute or two. Near 1, it is thrashing.",
    ssd_capacity: Gauge "terrace_ssd_cache_capacity_bytes" "Space that the SSD tier may use.",
    ssd_live: Gauge "terrace_ssd_cache_live_bytes" "Bytes of the SSD tier's segments that entries use.",
    ssd_allowance: Gauge "terrace_ssd_cache_write_allowance_bytes" "What the daily write budget allows at once.",
    invalidations: Counter "terrace_ssd_cache_invalidations_total" "Entries that a flush put out of date.",
    ssd_refresh_reads: Counter "terrace_ssd_cache_refresh_reads_total" "Reads of such entries, to bring them up to date.",
    ssd_entries: Gauge "terrace_ssd_cache_entries" "Entries in the SSD tier.",
    ssd_bytes: Gauge "terrace_ssd_cache_bytes" "Size of the SSD tier's segments.",
    ssd_garbage: Gauge "terrace_ssd_cache_garbage_bytes" "Bytes of full segments that no entry uses.",
    ssd_index_bytes: Gauge "terrace_ssd_cache_index_bytes" "Memory taken by the SSD tier's index.",
    ssd_reads: Counter "terrace_ssd_cache_reads_total" "Reads of the cache device for queries.",
    ssd_written: Counter "terrace_ssd_cache_written_bytes_total" "Bytes written to the cache device.",
    populated_on_read: CountAndBytes "terrace_ssd_cache_admitted" {"cause": "read"} "that the SSD tier took in.",
    populated_on_write: CountAndBytes "terrace_ssd_cache_admitted" {"cause": "write"} "that the SSD tier took in.",
    ssd_skipped: Counter "terrace_ssd_cache_skipped_total" "Entries not taken because the device was behind, down or over budget.",
    ssd_deferred: Counter "terrace_ssd_cache_deferred_total" "Misses whose rows a full tier takes only if they are read again.",
    ssd_evictions: Counter "terrace_ssd_cache_evictions_total" "Entries dropped to make room.",
    ssd_collections: Counter "terrace_ssd_cache_collections_total" "Segments freed.",
    ssd_collection_read: Counter "terrace_ssd_cache_collection_read_bytes_total" "Bytes read to free segments.",
    ssd_copied: Counter "terrace_ssd_cache_copied_bytes_total" "Bytes of live entries copied to free segments.",
    ssd_errors: Counter "terrace_ssd_cache_errors_total" "Failed I/O and damaged entries on the cache device.",
    ring_up: Gauge "terrace_io_uring_up" "1 while io_uring reads the SSD tier, from its first read on.",
    ring_errors: Counter "terrace_io_uring_errors_total" "Failed calls, failed reads and short reads of io_uring.",
    ssd_index_scans: Counter "terrace_ssd_cache_index_scans_total" "Passes over the index to free an unreadable segment.",
    ssd_emptied: Counter "terrace_ssd_cache_emptied_total" "Times that the SSD tier lost all its entries.",
    refusing_down: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "down"}
        "Seconds in which the SSD tier refused an entry.",
    refusing_behind: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "behind"}
        "Seconds in which the SSD tier refused an entry.",
    refusing_purge: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "purge"}
        "Seconds in which the SSD tier refused an entry.",
    refusing_budget: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "budget"}
        "Seconds in which the SSD tier refused an entry.",
    refusing_full: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "full"}
        "Seconds in which the SSD tier refused an entry.",
    refusing_flush: Counter "terrace_ssd_cache_refusing_seconds_total" {"cause": "flush"}
        "Seconds in which the SSD tier refused an entry.",
    ssd_read_time: Histogram "terrace_ssd_cache_read_duration_seconds" "Wait for the SSD tier, of one read in 32.",
    miss_time: Histogram "terrace_row_cache_miss_duration_seconds" "Wait for the SSTables, of one miss in 32.",
    ssd_write_time: Histogram "terrace_ssd_cache_write_duration_seconds" "Time taken to write a buffer of entries.",
    ssd_sync_time: Histogram "terrace_ssd_cache_sync_duration_seconds" "Time taken to sync segments and the journal.",
    ssd_collection_time: Histogram "terrace_ssd_cache_collection_duration_seconds"
        "Time taken to free a segment, or to evict entries before that.",
    ssd_checkpoint_time: Histogram "terrace_ssd_cache_checkpoint_duration_seconds" "Time taken to write the index out.",
    ssd_invalidation_time: Histogram "terrace_ssd_cache_invalidation_duration_seconds"
        "Time taken by a flush to update the cache.",
}

impl Metrics {
    /// The predicted hit ratio and mean wait, with one tier at `scale` times its size.
    pub fn prediction(&self, tier: &'static str, scale: f64) -> (Gauge, Gauge) {
        const HIT_RATIO: &str = "terrace_row_cache_predicted_hit_ratio";
        const WAIT: &str = "terrace_row_cache_predicted_wait_seconds";
        ::metrics::describe_gauge!(HIT_RATIO, "Hit ratio of recent reads, had one tier been scale times its size.");
        ::metrics::describe_gauge!(WAIT, "Their mean wait for a device, likewise.");
        let infos = [("tier", tier.to_owned()), ("scale", scale.to_string())];
        (::metrics::gauge!(HIT_RATIO, &infos), ::metrics::gauge!(WAIT, &infos))
    }
}
