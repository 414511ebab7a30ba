//! Every metric that storage reports, registered once so that counting is one atomic add.

use metrics::{Counter, Gauge, Histogram};

macro_rules! metrics {
    ($($field:ident: $kind:ident $name:literal $({$label:literal: $value:literal})? $help:literal,)*) => {
        pub(crate) struct Metrics {
            $(pub $field: $kind,)*
        }

        impl Metrics {
            pub fn register() -> Self {
                Self { $($field: metrics!(@$kind $name $help $($label $value)?),)* }
            }
        }
    };
    (@Counter $name:literal $help:literal $($label:literal $value:literal)?) => {{
        ::metrics::describe_counter!($name, $help);
        ::metrics::counter!($name $(, $label => $value)?)
    }};
    (@Gauge $name:literal $help:literal) => {{
        ::metrics::describe_gauge!($name, $help);
        ::metrics::gauge!($name)
    }};
    (@Histogram $name:literal $help:literal) => {{
        ::metrics::describe_histogram!($name, $help);
        ::metrics::histogram!($name)
    }};
}

metrics! {
    log_records: Counter "terrace_commitlog_records_total" "Mutations and commands appended to the commit log.",
    log_written: Counter "terrace_commitlog_written_bytes_total" "Bytes appended to the commit log.",
    log_syncs: Counter "terrace_commitlog_syncs_total" "Syncs of the commit log.",
    log_sync_time: Histogram "terrace_commitlog_sync_duration_seconds" "Time taken by a sync of the commit log.",
    log_bytes: Gauge "terrace_commitlog_bytes" "Size of the commit log on disk.",
    write_stalls: Counter "terrace_write_stalls_total" "Times that writes waited for a flush.",
    writes_stopped: Gauge "terrace_writes_stopped" "1 if a failure has stopped writes.",
    background_errors: Counter "terrace_background_errors_total" "Flushes and compactions that failed.",

    memtable_bytes: Gauge "terrace_memtable_bytes" "Memory taken by memtables.",
    flushes: Counter "terrace_flushes_total" "Memtables flushed.",
    flush_written: Counter "terrace_flush_written_bytes_total" "Bytes of SSTables written by flushes.",
    flush_time: Histogram "terrace_flush_duration_seconds" "Time taken by a flush.",
    compactions: Counter "terrace_compactions_total" "Compactions finished.",
    compaction_read: Counter "terrace_compaction_read_bytes_total" "Bytes of SSTables replaced by compactions.",
    compaction_written: Counter "terrace_compaction_written_bytes_total" "Bytes of SSTables written by compactions.",
    compaction_time: Histogram "terrace_compaction_duration_seconds" "Time taken by a compaction.",

    sstables: Gauge "terrace_sstables" "Live SSTables.",
    sstable_bytes: Gauge "terrace_sstable_bytes" "Size of live SSTables on disk.",
    sstable_reads: Counter "terrace_sstable_reads_total" "Reads of SSTable data blocks for queries.",
    index_reads: Counter "terrace_sstable_index_reads_total" "Reads of SSTable index pages.",
    index_bytes: Gauge "terrace_sstable_index_bytes" "Memory taken by SSTable index pages and Bloom filters.",

    catalogue_entries: Gauge "terrace_catalogue_entries" "Column sets in the schema catalogue.",
    catalogue_saved: Gauge "terrace_catalogue_saved_bytes"
        "Bytes that live SSTables save against naming columns in each row, before compression.",

    ram_hits: Counter "terrace_row_cache_hits_total" {"tier": "ram"} "Reads served by each tier of the row cache.",
    ssd_hits: Counter "terrace_row_cache_hits_total" {"tier": "ssd"} "Reads served by each tier of the row cache.",
    cache_misses: Counter "terrace_row_cache_misses_total" "Reads that went on to the SSTables.",
    ram_entries: Gauge "terrace_ram_cache_entries" "Entries in the RAM tier.",
    ram_bytes: Gauge "terrace_ram_cache_bytes" "Memory taken by the RAM tier.",
    ram_evictions: Counter "terrace_ram_cache_evictions_total" "Entries evicted from the RAM tier.",

    ssd_entries: Gauge "terrace_ssd_cache_entries" "Entries in the SSD tier.",
    ssd_bytes: Gauge "terrace_ssd_cache_bytes" "Size of the SSD tier's segments.",
    ssd_garbage: Gauge "terrace_ssd_cache_garbage_bytes" "Bytes of full segments that no entry uses.",
    ssd_index_bytes: Gauge "terrace_ssd_cache_index_bytes" "Memory taken by the SSD tier's index.",
    ssd_reads: Counter "terrace_ssd_cache_reads_total" "Reads of the cache device for queries.",
    ssd_written: Counter "terrace_ssd_cache_written_bytes_total" "Bytes written to the cache device.",
    ssd_admitted: Counter "terrace_ssd_cache_admitted_bytes_total" "Bytes of entries taken over from the RAM tier.",
    ssd_skipped: Counter "terrace_ssd_cache_skipped_total" "Entries not taken because the device was behind.",
    ssd_evictions: Counter "terrace_ssd_cache_evictions_total" "Entries dropped to free a segment.",
    ssd_collections: Counter "terrace_ssd_cache_collections_total" "Segments freed.",
    ssd_collection_read: Counter "terrace_ssd_cache_collection_read_bytes_total" "Bytes read to free segments.",
    ssd_copied: Counter "terrace_ssd_cache_copied_bytes_total" "Bytes of live entries copied to free segments.",
    ssd_errors: Counter "terrace_ssd_cache_errors_total" "Failed I/O and damaged entries on the cache device.",
}
