//! Moves SSTables from one table to another, on this node or elsewhere, byte for byte.
//!
//! An `export` is some files and a `listing` of them, which has their runs, their ranges and the catalogue entries that
//! they use. An `ingest` adopts one from any [`ExportSource`], such as a `folder`, whole or clipped to a token range.
//! A `download` collects another node's export, and a `load_folder` that of a bulk load, which may be a `union` of several.
//! The `run_editor` publishes an ingest, and removes a token range.

mod download;
mod export;
mod folder;
mod ingest;
mod listing;
mod load_folder;
mod run_editor;
mod union;

use std::path::PathBuf;

pub use download::Download;
pub use export::{Export, ExportedFile};
pub use folder::ExportFolder;
pub(crate) use ingest::Ingester;
pub use listing::ExportListing;
pub use load_folder::LoadFolder;
pub use run_editor::CachedRows;
pub(crate) use run_editor::RunEditor;
pub use union::ExportUnion;

use crate::error::Result;

/// Where an ingest gets the listing and the files of an export. Its calls may block.
pub trait ExportSource {
    /// The bytes that describe the export. They have a checksum.
    fn listing(&self) -> Result<Vec<u8>>;

    /// Fills `buffer` from an offset of the file with this [`ExportedFile::number`].
    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()>;

    /// The path of that file, if it is local and will never change. It is then linked, where that is possible.
    fn path(&self, _file: u64) -> Option<PathBuf> {
        None
    }
}
