//! Feature levels, by which nodes of two releases work together during an upgrade.
//!
//! The layout has the cluster's level, and no node logs or sends anything that needs a higher one. It is raised once every
//! node supports more, and never lowered. So a release adds messages, fields of reports and log entries only at the end,
//! and uses them only from a new level on.

use terrace_storage::store::{Error, Result};

/// The level of a cluster that the first release founded.
pub const FIRST: u8 = 1;
/// Slices are split, a new mirror is warmed before it takes reads, entries have times, and files are loaded.
pub const GROWTH: u8 = 2;
/// The highest feature level of this release.
pub const LATEST: u8 = GROWTH;

/// Fails unless the cluster has the level that backups and bulk loads need.
pub fn check_for_backups(of_cluster: u8) -> Result<()> {
    let needs =
        || format!("this needs feature level {GROWTH}, and the cluster is at {of_cluster}; upgrade all its nodes");
    if of_cluster < GROWTH { Err(Error::Invalid(needs())) } else { Ok(()) }
}

/// Why a node cannot be in a cluster, if it cannot.
pub fn mismatch(supported: u8, of_cluster: u8) -> Option<String> {
    (supported < of_cluster).then(|| {
        format!(
            "the cluster is at feature level {of_cluster}, and this node supports {supported}; upgrade the node, or raise \
             its cluster.feature_level"
        )
    })
}
