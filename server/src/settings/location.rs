//! The datacenter and the rack of a node that has joined a cluster, where they are fixed.

use terrace_cql::NodeInfo;
use tracing::warn;

/// Which of the datacenter and the rack a snitch gave, and not Terrace's own settings.
#[derive(Clone, Copy)]
pub struct FromSnitch(pub [bool; 2]);

impl FromSnitch {
    /// Puts back what the node joined with. A snitch yields to that, because the node may have joined without reading
    /// it. Terrace's own settings do not, and stop the start.
    pub fn yield_to(self, joined: [String; 2], node: &mut NodeInfo) {
        let settings = [("datacenter", &mut node.datacenter), ("rack", &mut node.rack)];
        for (((key, value), joined), is_from_snitch) in settings.into_iter().zip(joined).zip(self.0) {
            if is_from_snitch && *value != joined {
                warn!(
                    "endpoint_snitch gives the {key} {value:?}, but this node joined with {joined:?}, and keeps that"
                );
                *value = joined;
            }
        }
    }
}
