//! Terrace on several nodes. A [`Cluster`] is one node's part in a cluster, and the `Store` of its CQL engine.
//!
//! The token ring is cut into *slices*. Each slice of a keyspace is a Raft *group*. One more, the *metadata group*,
//! keeps the schema and the *layout*, which says which node has a replica of which group.
//!
//! From the bottom up; a module uses only those before it:
//!
//! - `engine_handle`: the query engine, which this crate knows only through `terrace_storage::store`. `host`: the network.
//! - `layout`, `entry`, `hints`, `message`: the layout, Raft's entries, read hints, and what nodes send each other.
//!   `feature_level`: how those may change.
//! - `node_store`: the database and commit log that a node's replicas share. `raft_log`: one replica's log in them.
//! - `net`: authenticated connections to the other nodes.
//! - `raft`: openraft, on that storage and network. Its types reach neither disk nor wire.
//! - `transfer`: moves a slice between nodes as SSTables.
//! - `replica`: this node's member of one group. `replica_set`: all of them. `status`: what they report.
//! - `coordinator`: takes a request of the engine to the groups that it concerns.
//! - `archive`: gives backups the logs and the slices. `bulk_load`: adds SSTables to all replicas.
//! - `hint_exchange`: sends and applies read hints. `topology`: adds and removes nodes.
//! - `maintenance`: detects failures and damage, and makes replicas, voters and leaders follow the layout.
//! - `node`: the [`Cluster`], which owns all of these and wires them together.

mod archive;
mod bulk_load;
mod compat;
mod coordinator;
mod encoding;
mod engine_handle;
mod entry;
mod error;
mod feature_level;
mod hint_exchange;
mod hints;
mod host;
mod ids;
mod layout;
mod lifecycle;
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
mod replica_set;
mod status;
mod topology;
mod transfer;

pub use compat::*;
pub use coordinator::RepairReport;
use encoding::{decode_stored, encode, encode_into, encode_stored};
pub use error::{Error, Result};
pub use hints::{HintOptions, HintRecipients};
pub use host::{Host, Listener, Socket, TcpHost};
pub use layout::Tier;
pub use message::Transfer;
pub use node::Cluster;
pub use options::{Options, Tuning};
pub use raft_log::RecoveredNode;
pub use status::{NodeStatus, Status};
pub use topology::{convert_to_standalone, joined_location};
