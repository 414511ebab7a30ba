//! Terrace on several nodes. A [`Cluster`] is one node's part in that, and the `Store` of its CQL engine.
//!
//! The token space is cut into *slices*. Each slice of a keyspace is a Raft *group*, and one more group keeps the schema
//! and the `layout`: which node has a *seat* in which group. From the bottom up:
//!
//! - `journal`: the Raft logs of all this node's replicas, as notes in the commit log. `depot`: their rows.
//! - `link`: authenticated connections to the other nodes, which carry each `message`.
//! - `raft`: both of those as openraft wants them. Its types reach neither disk nor wire; those of `entry` do.
//! - `replica`: this node's member of one group. `hints`: what it tells the others of its reads.
//! - `route`: takes a request of the engine to the groups that it concerns, and to their leaders.
//! - `upkeep`: makes replicas, voters and leaders follow the layout. `membership`: changes the layout's nodes.
//! - `catch_up`: makes this node current before it takes a snapshot.

mod catch_up;
mod compat;
mod coordinator;
mod encoding;
mod entry;
mod error;
mod hints;
mod ids;
mod layout;
mod maintenance;
mod message;
mod metrics;
mod net;
mod node;
mod node_store;
mod options;
mod raft;
mod raft_log;
mod replica;
mod scanner;
mod status;
mod topology;

pub use compat::*;
use encoding::{decode_stored, encode, encode_into, encode_stored};
pub use error::{Error, Result};
pub use hints::{HintOptions, HintRecipients};
pub use layout::Tier;
pub use node::Cluster;
pub use options::Options;
pub use raft_log::RecoveredNode;
pub use status::{NodeStatus, Status, Transfer};
pub use topology::{convert_to_standalone, joined_location};
