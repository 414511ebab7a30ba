//! Feature levels, by which nodes of two releases work together during an upgrade.
//!
//! The layout has the cluster's level, and no node logs or sends anything that needs a higher one. It is raised once every
//! node supports more, and never lowered. So a release adds messages, fields of reports and log entries only at the end,
//! and uses them only from a new level on.

/// The level of a cluster that the first release founded.
pub const FIRST: u8 = 1;
/// Slices are split, and a new mirror is warmed before it takes reads.
pub const GROWTH: u8 = 2;
/// The highest feature level of this release.
pub const LATEST: u8 = GROWTH;

/// Why a node cannot be in a cluster, if it cannot.
pub fn mismatch(supported: u8, of_cluster: u8) -> Option<String> {
    (supported < of_cluster).then(|| {
        format!(
            "the cluster is at feature level {of_cluster}, and this node supports {supported}; upgrade the node, or raise \
             its cluster.feature_level"
        )
    })
}
