//! Every metric of backups.

use std::sync::LazyLock;

use metrics::{Counter, Gauge};

/// The metrics are registered at their first use, which must come after the recorder is installed.
pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::register);

terrace_storage::declare_metrics! {
    is_enabled: Gauge "terrace_backup_enabled" "1 if backup.url is set.",
    period: Gauge "terrace_backup_period_seconds" "The time from one backup to the next; 0 if they are not scheduled.",
    last_backup: Gauge "terrace_backup_last_timestamp_seconds" "When the last backup ended; 0 if there is none.",
    archived_until: Gauge "terrace_backup_archived_timestamp_seconds" "The archived log has every write that was acknowledged before this time.",
    has_gap: Gauge "terrace_backup_gap" "1 while the last backup and the archived log after it cannot restore the present.",
    backups: Counter "terrace_backup_backups_total" "Backups that this node has coordinated to their end.",
    backup_failures: Counter "terrace_backup_failures_total" {"of": "backup"} "Backups, rounds of the archive, removals of old backups and restores that have failed.",
    round_failures: Counter "terrace_backup_failures_total" {"of": "archive"} "Backups, rounds of the archive, removals of old backups and restores that have failed.",
    retention_failures: Counter "terrace_backup_failures_total" {"of": "retention"} "Backups, rounds of the archive, removals of old backups and restores that have failed.",
    restore_failures: Counter "terrace_backup_failures_total" {"of": "restore"} "Backups, rounds of the archive, removals of old backups and restores that have failed.",
    restores: Counter "terrace_backup_restores_total" "Restores that this node has completed.",
    uploaded_files: Counter "terrace_backup_uploaded_bytes_total" {"of": "sstables"} "Bytes that this node has sent to the store.",
    uploaded_log: Counter "terrace_backup_uploaded_bytes_total" {"of": "log"} "Bytes that this node has sent to the store.",
    downloaded: Counter "terrace_backup_downloaded_bytes_total" "Bytes that this node has read from a store.",
}
