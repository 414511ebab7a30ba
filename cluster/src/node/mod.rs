//! One node of a cluster, as its server sees it.
//!
//! - `cluster`: the public [`Cluster`], and its life from start to close. `components`: builds what it owns.
//! - `store`: hands the engine's requests to those components. `handler`: does the same for other nodes' requests.

mod cluster;
mod components;
#[cfg(test)]
mod fuzz;
mod handler;
mod store;

pub use cluster::Cluster;
