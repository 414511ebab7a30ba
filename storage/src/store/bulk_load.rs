//! Adds SSTables to a table of a standalone node or a cluster, as a restore and an import do.

use std::collections::BTreeMap;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use super::{Error, Result, StoreFuture};
use crate::{ExportListing, LoadFolder, TableId};

/// How many files of a load are on their way at once.
const FILES_AT_ONCE: usize = 3;

/// Gives the files of a load.
pub trait LoadSource: Send + Sync {
    /// The bytes of the file with this number in the listing, in pieces of about a megabyte. Nothing checks them later, so a
    /// damaged file must give an error in place of its last piece. A file may be asked for several times.
    fn read(&self, file: u64) -> BoxStream<'_, Result<Vec<u8>>>;
}

/// Where SSTables can be loaded.
pub trait BulkLoader: Send + Sync {
    /// Adds the rows and tombstones of an export to a table that has the same column ids, as if they were written with their own
    /// timestamps. Views and the archived log do not see them. After a failure the table may have some token ranges of them.
    fn load<'a>(
        &'a self,
        table: TableId,
        listing: &'a ExportListing,
        source: &'a dyn LoadSource,
    ) -> StoreFuture<'a, ()>;
}

/// A piece of a file, for [`LoadFolder::append`].
pub struct FilePiece {
    /// The file's number.
    pub file: u64,
    /// Where the piece starts.
    pub offset: u64,
    /// The piece.
    pub bytes: Vec<u8>,
    /// Whether the file ends with it.
    pub is_last: bool,
}

/// Gives `write` the pieces of the files with these numbers and sizes, in order within each file. [`LoadFolder::LISTING`]
/// stands for `listing`.
pub async fn copy_files<'a>(
    files: BTreeMap<u64, u64>,
    (listing, source): (&[u8], &dyn LoadSource),
    write: &(dyn Fn(FilePiece) -> StoreFuture<'a, ()> + Sync),
) -> Result<()> {
    let copy = |(file, size): (u64, u64)| async move {
        let (mut offset, mut pieces) = match file {
            LoadFolder::LISTING => (0, stream::iter([Ok(listing.to_vec())]).boxed()),
            _ => (0, source.read(file)),
        };
        while offset < size {
            let bytes = pieces.try_next().await?.filter(|bytes| offset + bytes.len() as u64 <= size);
            let bytes =
                bytes.ok_or_else(|| Error::Invalid("a file to load has another size than was listed".into()))?;
            let end = offset + bytes.len() as u64;
            write(FilePiece { file, offset, bytes, is_last: end == size }).await?;
            offset = end;
        }
        Ok(())
    };
    let copies: Vec<_> = files.into_iter().map(copy).collect();
    stream::iter(copies).buffer_unordered(FILES_AT_ONCE).try_collect().await
}
