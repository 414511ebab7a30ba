//! Immutable, sorted files of partitions, and the sorted runs that they form.
//!
//! ```text
//! sstable = header data block* (filter index page)* attachment summary footer
//! ```
//!
//! - A `file` is of bounded size. Its `info`, with its `stats`, is in the manifest and stays in memory. All else is read
//!   when it is needed, and held within a budget by the `index_cache`. The `context` is what all files share.
//! - Its `summary` locates the `index` pages, which locate the data blocks. Each page has a `bloom` filter of its keys.
//!   The SSD may have an `index_copy` of all three, so that only data blocks come from the slow disk.
//! - A `block` is checksummed, and the `compressor` chooses its codec, which may be our own `huffman` code. One of `data`
//!   holds whole partitions, pieces of wide ones, or a fragment of a large row. Rows name their `columns` through the
//!   catalogue. The `block_cache` keeps decoded ones for short scans.
//! - A file has its own parts of its table's secondary indexes `attached`.
//! - A `run` is SSTables side by side, each a file clipped to a range of keys. A `run_cursor` walks one, with a
//!   `file_cursor`. `lookup` opens the cursors for a read.
//! - `checksums` checks a file quickly. `scrub` decodes all of one, and gets what it can from a damaged one.

mod attached;
mod block;
mod block_cache;
mod bloom;
mod checksums;
mod columns;
mod compressor;
mod context;
mod data;
mod file;
mod file_cursor;
mod huffman;
mod index;
mod index_cache;
mod index_copy;
mod info;
mod large_blocks;
mod lookup;
mod output;
mod run;
mod run_cursor;
mod scrub;
mod stats;
mod summary;
mod top_keys;
mod writer;

pub(crate) use attached::{AttachmentBuilder, RowTable, TermPart, VectorPart};
pub(crate) use block_cache::BlockCache;
pub(crate) use checksums::check_checksums;
pub(crate) use compressor::Compression;
pub(crate) use context::{FileId, LiveFiles, SsTableContext};
pub(crate) use file::{Listing, Purpose, SsTableFile, would_block};
pub(crate) use file_cursor::ReadOptions;
pub use index_cache::open_files_for_storage;
pub(crate) use index_cache::{IndexCache, Loan};
pub(crate) use index_copy::IndexCopies;
pub(crate) use info::FileInfo;
pub(crate) use lookup::{find, seek};
pub(crate) use run::{Run, RunId, SsTable, Totals};
pub(crate) use run_cursor::RunCursor;
pub(crate) use scrub::{Finding, Source, is_damage, scrub, scrub_file};
pub(crate) use stats::{Stats, Tombstones};
pub(crate) use top_keys::{MAX_NAMED_KEY, TopKeys};
pub(crate) use writer::{SsTableWriter, WriteOptions};
