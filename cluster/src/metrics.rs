//! Every metric that a cluster reports.

use std::sync::LazyLock;

use metrics::{Counter, Gauge};

/// The metrics are registered at their first use, which must come after the recorder is installed.
pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::register);

terrace_storage::declare_metrics! {
    nodes_up: Gauge "terrace_cluster_nodes" {"state": "up"} "Nodes of the cluster, as this one sees them.",
    nodes_down: Gauge "terrace_cluster_nodes" {"state": "down"} "Nodes of the cluster, as this one sees them.",
    leading: Gauge "terrace_cluster_replicas" {"role": "leader"} "This node's replicas.",
    following: Gauge "terrace_cluster_replicas" {"role": "follower"} "This node's replicas.",
    behind: Gauge "terrace_cluster_replicas" {"role": "behind"} "This node's replicas.",
    leaderless: Gauge "terrace_cluster_replicas" {"role": "leaderless"} "This node's replicas.",
    sleeping: Gauge "terrace_cluster_sleeping_replicas" "This node's replicas whose groups are idle, and run no Raft.",
    damaged: Gauge "terrace_cluster_damaged_replicas" "This node's replicas that are waiting to be rebuilt from another.",
    disk_stalled: Gauge "terrace_cluster_disk_stalled" "1 while a disk of this node hangs or is very slow.",
    relayed_peers: Gauge "terrace_cluster_relayed_nodes" "Nodes that this one reaches only through a third.",
    feature_level: Gauge "terrace_cluster_feature_level" "The feature level that all nodes have agreed on.",
    moving: Gauge "terrace_cluster_moving_groups" "Groups whose replicas are not yet where they belong.",
    log_bytes: Gauge "terrace_cluster_log_bytes" "The commit log, with what is kept for other nodes.",
    elections_won: Counter "terrace_cluster_elections_won_total" "Times that this node became a group's leader.",
    proposals: Counter "terrace_cluster_proposals_total" "Entries that this node proposed as a leader.",
    read_rounds: Counter "terrace_cluster_read_rounds_total" "Rounds that showed a replica to be current.",
    forwarded: Counter "terrace_cluster_forwarded_total" "Requests that this node sent on to another.",
    replayed: Counter "terrace_cluster_batches_replayed_total" "Logged batches that were finished for their coordinator.",
    view_updates_replayed: Counter "terrace_cluster_view_updates_replayed_total" "Writes whose view updates their coordinator did not deliver.",
    streamed: Counter "terrace_cluster_streamed_bytes_total" "Bytes of SSTables sent to replicas that are new, far behind or damaged.",
    downloaded: Counter "terrace_cluster_downloaded_bytes_total" "Bytes of SSTables received from other replicas.",
    relayed: Counter "terrace_cluster_relayed_bytes_total" "Bytes carried between nodes that cannot reach each other.",
    wakes: Counter "terrace_cluster_wakes_total" "Times that a replica started its Raft.",
    splits: Counter "terrace_cluster_splits_total" "Replicas of this node that were split in two.",
    rebuilds: Counter "terrace_cluster_rebuilds_total" "Replicas of this node whose rows were replaced by another's.",
    loads_fetched: Counter "terrace_cluster_loads_fetched_total" "Times that a replica missed the files of a restore or an import, and fetched the table from another.",
    comparisons: Counter "terrace_cluster_comparisons_total" "Slices whose replicas this node has compared.",
    mismatches: Counter "terrace_cluster_mismatches_total" "Slices whose replicas this node has found to differ.",
    sent: Counter "terrace_cluster_sent_bytes_total" "Bytes sent to other nodes.",
    sent_messages: Counter "terrace_cluster_sent_messages_total" "Requests, responses and keepalives sent to other nodes.",
    hints_sent: Counter "terrace_hints_sent_total" "Read hints sent, counted for each receiver.",
    hints_merged: Counter "terrace_hints_merged_total" "Reads that their batch of hints already had.",
    hints_applied: Counter "terrace_hints_applied_total" "Hints of other nodes that this one has read.",
    hints_dropped: Counter "terrace_hints_dropped_total" "Hints that this node did not send, or did not read.",
    silent: Counter "terrace_cluster_silent_links_total" "Connections between nodes that were closed as nothing came over them.",
    refused: Counter "terrace_cluster_refused_links_total" "Connections to cluster.listen that failed the handshake.",
}
