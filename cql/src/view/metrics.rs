//! The metrics of views.

use std::sync::LazyLock;

use metrics::{Counter, Gauge};

/// The metrics are registered at their first use, which must come after the recorder is installed.
pub(super) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::register);

terrace_storage::declare_metrics! {
    updates: Counter "terrace_view_updates_total" "Writes and deletions of view rows that this node derived.",
    unbuilt: Gauge "terrace_views_unbuilt" "Views that do not have all the rows of their tables yet.",
}
