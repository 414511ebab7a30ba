//! Reads all of an SSTable that may be damaged: every piece that can be had, and what is wrong with the rest.
//!
//! Blocks are found through the index. Where that is damaged they are followed one after another, since a block ends
//! where its bytes so far match the checksum that comes next. Such a chain ends at the first damaged block.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::data::Entries;
use super::{FileId, Purpose, SsTable, SsTableContext, SsTableCursor, block};
use crate::catalogue::ColumnSet;
use crate::env::{Access, File};
use crate::error::{Error, Result};
use crate::format::{self, HEADER_LEN};
use crate::memory_budget::Reservation;
use crate::model::{Partition, PartitionKey, Span, TableId, Token};

/// A chain looks no further than this for the end of a block.
const MAX_CHAINED: u64 = 64 << 20;
const READ_SIZE: u64 = 64 << 10;

/// Takes the pieces in order, each with the span that it covers.
pub(crate) type Keep<'k> = &'k mut dyn FnMut(&PartitionKey, Span<'_>, Partition<'_>) -> Result<()>;

/// What is wrong, and between which tokens rows are lost by it, if any are.
pub(crate) type Finding = (Error, Option<RangeInclusive<Token>>);

struct Scrubber<'k> {
    keep: Keep<'k>,
    findings: Vec<Finding>,
    /// The token of the last piece that was read.
    token: Token,
    /// Whether something has been lost since.
    is_losing: bool,
}

/// Shows `keep` every piece that can be read, and returns the damage found; none if the file is intact. Without
/// `is_catalogue_whole`, a file that does not open is given up, as only its summary could show that the catalogue names
/// its columns correctly.
pub(crate) fn scrub(
    context: &SsTableContext,
    (table, id): (TableId, FileId),
    is_catalogue_whole: bool,
    keep: Keep<'_>,
) -> Result<Vec<Finding>> {
    let mut scrub = Scrubber { keep, findings: Vec::new(), token: Token::MIN, is_losing: false };
    match SsTable::open(context, table, id) {
        Ok(sstable) => (0..sstable.slots.len()).try_for_each(|page| scrub.page(&sstable, page))?,
        Err(error @ Error::Corrupt { .. }) => match context.dir_of(id.is_fast).open(id.number, Access::ReadOnly) {
            Ok(file) if is_catalogue_whole => {
                let size = file.size()?;
                let stop = scrub.chain(&file, id.number, HEADER_LEN as u64..size, &context.catalogue.sets_of(table))?;
                // The footer is the summary's offset: the chain has all the data if it got to either.
                let footer = size.checked_sub(8).and_then(|at| file.read(at, 8).ok());
                scrub.note(error, stop + 8 != size && footer.is_none_or(|footer| footer != stop.to_le_bytes()));
            }
            _ => scrub.note(error, true),
        },
        Err(error) => return Err(error),
    }
    Ok(scrub.findings)
}

impl Scrubber<'_> {
    fn page(&mut self, sstable: &SsTable, index: usize) -> Result<()> {
        let page = match sstable.page(index, Purpose::Background) {
            Ok(page) => page,
            Err(error) => {
                let pages = &sstable.summary.pages;
                let start = index.checked_sub(1).map_or(HEADER_LEN as u64, |before| pages.extent(before).end);
                let blocks = start..pages.extent(index).start;
                let stop = self.chain(&sstable.file, sstable.number, blocks.clone(), &sstable.summary.sets)?;
                self.note(error, stop < blocks.end);
                return Ok(());
            }
        };
        let memory = Reservation::unlimited();
        let mut cursor = SsTableCursor::new(sstable, Purpose::Background, &memory);
        for block in 0..page.blocks.len() {
            if let Ok(entries) = cursor.whole_block(index, &page, block) {
                self.keep_all(entries)?;
                continue;
            }
            // A new cursor reads no further than the block, in case it was what lies ahead that failed.
            cursor = SsTableCursor::new(sstable, Purpose::Background, &memory);
            match cursor.whole_block(index, &page, block) {
                Ok(entries) => self.keep_all(entries)?,
                Err(error) => self.note(error, true),
            }
        }
        Ok(())
    }

    /// Follows the blocks of `extent` from its start. Returns how far it got.
    fn chain(&mut self, file: &File, number: u64, extent: Range<u64>, sets: &[Arc<ColumnSet>]) -> Result<u64> {
        let (mut start, mut bytes, mut text, mut entries) = (extent.start, Vec::new(), Vec::new(), Entries::default());
        let (mut hasher, mut hashed) = (format::hasher(number, start), 0);
        loop {
            let Some(next) = bytes.get(hashed..hashed + 4) else {
                let read = start + bytes.len() as u64;
                let len = extent.end.min(start + MAX_CHAINED).saturating_sub(read).min(READ_SIZE);
                match file.read(read, len as usize) {
                    Ok(more) if !more.is_empty() => bytes.extend(more),
                    _ => return Ok(start),
                }
                continue;
            };
            let is_end = hasher.clone().finalize().to_le_bytes() == next;
            let unsealed = is_end.then(|| block::unseal(&bytes[..hashed + 4], file, (number, start), &mut text));
            let Some(Ok(contents)) = unsealed else {
                hasher.update(&next[..1]);
                hashed += 1;
                continue;
            };
            // Index pages and the summary have no lanes.
            if !contents.lanes.is_empty() {
                let Some(()) = entries.unpack(contents.lanes, contents.text, sets) else { return Ok(start) };
                self.keep_all(&entries)?;
            }
            start += bytes.drain(..hashed + 4).len() as u64;
            (hasher, hashed) = (format::hasher(number, start), 0);
        }
    }

    fn keep_all(&mut self, entries: &Entries) -> Result<()> {
        for entry in 0..entries.len() {
            let key = PartitionKey::new(entries.key(entry));
            if std::mem::take(&mut self.is_losing)
                && let Some(lost) = self.findings.iter_mut().rev().find_map(|(_, lost)| lost.as_mut())
            {
                *lost = *lost.start()..=key.token();
            }
            self.token = key.token();
            (self.keep)(&key, entries.cover(entry), entries.piece(entry))?;
        }
        Ok(())
    }

    /// A run of damaged blocks is one finding.
    fn note(&mut self, error: Error, is_loss: bool) {
        if !(is_loss && self.is_losing) {
            self.findings.push((error, is_loss.then_some(self.token..=Token::MAX)));
        }
        self.is_losing |= is_loss;
    }
}
