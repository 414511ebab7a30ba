//! How nodes come and go. Each way is one change to the layout, and maintenance does the rest.
//!
//! - `bootstrap`: a node's start. The first time, it has to `create` a cluster or `join` one. `identity`: what it
//!   stores.
//! - `admission`: a seed's side of a join.
//! - `removal`: decommissions this node, or removes dead ones. `quorum_recovery`: when a majority has gone with them.
//! - `standalone`: turns a node's restored snapshot into a standalone database.

mod admission;
mod bootstrap;
mod create;
mod identity;
mod join;
mod quorum_recovery;
mod removal;
mod standalone;

pub use admission::Admission;
pub use bootstrap::bootstrap;
pub use create::check_not_created_by_mistake;
pub use identity::joined_location;
pub use quorum_recovery::QuorumRecovery;
pub use removal::NodeRemoval;
pub use standalone::convert_to_standalone;
