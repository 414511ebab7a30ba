//! Adds SSTables to a table on all its replicas, for a restore or an import.
//!
//! Slice by slice, the `loader` brings the files to the voters that are up, whose `receiver` keeps them in a folder. It then
//! commits an [`Op::Ingest`](crate::entry::Op), at which each replica adopts them (`replica::ingest`).

mod loader;
mod receiver;

pub use loader::Loader;
pub use receiver::LoadReceiver;
