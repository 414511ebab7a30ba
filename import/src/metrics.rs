//! Every metric of imports.

use std::sync::LazyLock;

use metrics::Counter;

/// The metrics are registered at their first use, which must come after the recorder is installed.
pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::register);

terrace_storage::declare_metrics! {
    received_files: Counter "terrace_import_received_bytes_total" {"of": "sstables"} "Bytes that `terrace import --sstables` has sent to this node.",
    received_writes: Counter "terrace_import_received_bytes_total" {"of": "writes"} "Bytes that `terrace import --sstables` has sent to this node.",
}
