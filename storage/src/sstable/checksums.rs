//! Checks the checksums of a file before it is copied. It decodes no data block, and so runs at the speed of the disk.
//!
//! The parts of secondary indexes are left out, since a damaged one is built again.

use std::ops::Range;

use super::index::BlockIndex;
use super::summary::{FOOTER_LEN, Summary};
use super::{FileInfo, block};
use crate::codec::Reader;
use crate::env::File;
use crate::error::Result;
use crate::format::{HEADER_LEN, SSTABLE};

const READ_SIZE: u64 = 1 << 20;

/// Fills a buffer from an offset of the file.
type ReadAt<'a> = &'a dyn Fn(&mut [u8], u64) -> Result<()>;

/// Reads rising extents of a file in large pieces.
struct Window<'a> {
    file: &'a File,
    size: u64,
    read: ReadAt<'a>,
    start: u64,
    bytes: Vec<u8>,
}

impl Window<'_> {
    fn get(&mut self, extent: Range<u64>) -> Result<&[u8]> {
        if extent.is_empty() || extent.end > self.size || extent.end - extent.start > 2 * block::MAX_PLAIN_LEN as u64 {
            return Err(self.file.corrupt("its index names bytes that it does not have"));
        } else if extent.start < self.start || extent.end > self.start + self.bytes.len() as u64 {
            let end = extent.end.max(extent.start + READ_SIZE).min(self.size);
            self.bytes.resize((end - extent.start) as usize, 0);
            self.start = extent.start;
            (self.read)(&mut self.bytes, extent.start)?;
        }
        Ok(&self.bytes[(extent.start - self.start) as usize..(extent.end - self.start) as usize])
    }
}

/// `read` reads `file`, which `info` describes.
pub(crate) fn check_checksums(file: &File, info: &FileInfo, read: ReadAt<'_>) -> Result<()> {
    let window = || Window { file, size: info.size, read, start: 0, bytes: Vec::new() };
    let (mut index, mut data, owner) = (window(), window(), info.header.owner);
    let undecodable = || file.corrupt("its index does not decode");
    if SSTABLE.read_header(file.path(), data.get(0..HEADER_LEN as u64)?)? != info.header {
        return Err(file.corrupt("it was written under another name"));
    }
    let tail = index.get(info.summary_start..info.size)?.split_last_chunk::<FOOTER_LEN>();
    let tail = tail.filter(|(_, footer)| u64::from_le_bytes(**footer) == info.summary_start);
    let (sealed, _) = tail.ok_or_else(|| file.corrupt("its footer is not valid"))?;
    let text = block::text_of(sealed, file, (owner, info.summary_start))?;
    let summary = Summary::decode(&text, info.header.version, info.summary_start).ok_or_else(undecodable)?;
    for page in 0..summary.pages.len() {
        let (filter, extent) = (summary.filter_extent(page), summary.pages.extent(page));
        block::check(index.get(filter.clone())?, file, (owner, filter.start))?;
        let text = block::text_of(index.get(extent.clone())?, file, (owner, extent.start))?;
        let blocks = BlockIndex::decode(&mut Reader::new(&text), summary.data_extent(page).end);
        let blocks = blocks.ok_or_else(undecodable)?;
        for extent in (0..blocks.len()).map(|block| blocks.extent(block)) {
            block::check(data.get(extent.clone())?, file, (owner, extent.start))?;
        }
    }
    Ok(())
}
