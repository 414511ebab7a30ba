//! Black-box checks of Terrace, with Apache Cassandra as the specification.
//!
//! Nothing here uses Terrace's own crates: a mistake in them cannot cancel itself out.
//!
//! - [`harness`] starts and stops the real `terrace` binary.
//! - [`client`] speaks the native protocol, and [`value`] turns its values into text and back. Both use the protocol's
//!   `notation`.
//! - [`golden`] records scripts from Cassandra and replays them.
//! - [`generate`] makes schemas and statements from a seed, and [`compare`] runs them on two servers.
//! - [`limits`] sends a request past each limit.

pub mod client;
pub mod compare;
pub mod generate;
pub mod golden;
pub mod harness;
pub mod limits;
mod notation;
pub mod value;
