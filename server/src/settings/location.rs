//! The datacenter and the rack of a node that has joined a cluster, where they are fixed.

use terrace_cql::NodeInfo;
use tracing::warn;

/// Whether the datacenter and the rack came from a snitch, and not from Terrace's own settings.
#[derive(Clone, Copy)]
pub struct FromSnitch(pub [bool; 2]);

impl FromSnitch {
    /// Replaces a snitch's values with those that the node joined with, since it may have joined without reading the
    /// snitch. A mismatch in Terrace's own settings is left in place, and stops the start.
    pub fn restore_joined(self, joined: [String; 2], node: &mut NodeInfo) {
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
