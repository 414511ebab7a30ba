//! The background work that makes a node's peers, replicas, voters and leaders match the layout.
//!
//! Every step looks only at the present state and may be repeated, so a node that takes over from a dead one simply
//! goes on. There are two loops, so that a disk which hangs stops nothing that would get round it.
//!
//! - `supervisor`: the loop that never waits for a disk. It runs these:
//!   - `failure_detector`: which nodes are up, and by which route. `node_events`: tells drivers.
//!   - `leadership`: who leads each group, and when it sleeps. `reconfiguration`: who votes in it, and its splits.
//!   - `own_entry`: this node in the layout, and the feature level.
//! - `reconciler`: the loop that creates and removes replicas. `retention`: how much of the commit log is kept.
//!   `slice_sizes`: when a keyspace has outgrown its slices.
//! - Tasks of their own: `discovery` finds nodes that have moved. `disk_monitor` watches the disks. `damage` has damaged
//!   replicas rebuilt. `sleepers` wakes groups that have work to do. `schema_follower` keeps the engine's schema current.

mod damage;
mod discovery;
mod disk_monitor;
mod failure_detector;
mod leadership;
mod node_events;
mod own_entry;
mod reconciler;
mod reconfiguration;
mod retention;
mod schema_follower;
mod sleepers;
mod slice_sizes;
mod supervisor;

pub use damage::DamageWatcher;
pub use discovery::Discovery;
pub use disk_monitor::DiskMonitor;
pub use failure_detector::FailureDetector;
pub use leadership::{LeaderBalancer, can_transfer_leadership};
pub use node_events::NodeEvents;
pub use own_entry::OwnEntry;
pub use reconciler::Reconciler;
pub use reconfiguration::Reconfigurer;
pub use retention::LogRetention;
pub use schema_follower::SchemaFollower;
pub use sleepers::Sleepers;
pub use slice_sizes::SliceSizes;
pub use supervisor::Supervisor;
