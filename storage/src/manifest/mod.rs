//! The manifest, which says what the database consists of. It is a base file and a log of edits.
//!
//! `state` is what it says, and `edit` the one encoding of that and of changes to it; `version_1` reads the old one.
//! `files` reads and writes both parts. A `checkpoint` appends the `diff` between the manifest and the current version.

mod checkpoint;
mod diff;
mod edit;
mod files;
mod state;
mod version_1;

pub(crate) use checkpoint::{CheckpointState, Checkpointer};
pub(crate) use files::{MANIFEST_NAME, ManifestWriter};
pub(crate) use state::{Manifest, TableEntry, TreePositions};
