//! The manifest, which says what the database consists of: its `file`, and the `checkpoint` that writes a new one.

mod checkpoint;
mod file;

pub(crate) use checkpoint::{CheckpointState, Checkpointer};
pub(crate) use file::{MANIFEST_NAME, Manifest, TableEntry};
