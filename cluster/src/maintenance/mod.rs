//! The background work that makes a node's peers, replicas, voters and leaders match the layout.
//!
//! Every step looks only at the present state and may be repeated, so a node that takes over from a dead one simply
//! goes on.
//!
//! - `reconciler`: the loop that runs the steps below.
//! - `failure_detector`: which nodes are up. `node_events`: tells drivers.
//! - `leadership`: who leads each group. `reconfiguration`: who votes in it. `own_entry`: this node in the layout.
//! - `retention`: how much of the commit log is kept.
//! - `schema_follower`: keeps the engine's schema current, in a task of its own.

mod failure_detector;
mod leadership;
mod node_events;
mod own_entry;
mod reconciler;
mod reconfiguration;
mod retention;
mod schema_follower;

pub use failure_detector::FailureDetector;
pub use leadership::{LeaderBalancer, can_transfer_leadership};
pub use node_events::NodeEvents;
pub use own_entry::OwnEntry;
pub use reconciler::Reconciler;
pub use reconfiguration::Reconfigurer;
pub use retention::LogRetention;
pub use schema_follower::SchemaFollower;
