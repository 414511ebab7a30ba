//! Reads all of an SSTable that may be damaged: every piece that can be had, and what is wrong with the rest.
//!
//! Blocks are found through the index. Where that is damaged they are followed one after another, since a block ends
//! where its bytes so far match the checksum that comes next. Such a chain ends at the first damaged block.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use rustix::io::Errno;

use super::attached::check_sections;
use super::data::Entries;
use super::file::OpenRef;
use super::file_cursor::FileCursor;
use super::{FileId, FileInfo, Listing, Purpose, ReadOptions, SsTableContext, SsTableFile, block};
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
    /// The last token that the file can have.
    last_token: Token,
}

/// A file, as a manifest knows it.
#[derive(Clone)]
pub(crate) enum Source {
    Described(Arc<FileInfo>),
    /// A manifest of version 1 has only this.
    Undescribed(FileId),
}

impl Source {
    pub fn id(&self) -> FileId {
        match self {
            Self::Described(info) => info.id,
            Self::Undescribed(id) => *id,
        }
    }

    /// Fails if the catalogue lacks the file's column sets, or an undescribed file cannot be read.
    pub fn load(&self, context: &Arc<SsTableContext>, table: TableId) -> Result<Arc<SsTableFile>> {
        let info = match self {
            Self::Described(info) => info.clone(),
            Self::Undescribed(id) => SsTableFile::describe(context, *id)?.into(),
        };
        SsTableFile::new(context, table, info, Listing::Listed)
    }

    /// Like [`Source::load`], and reads the summary.
    pub fn open(&self, context: &Arc<SsTableContext>, table: TableId) -> Result<Arc<SsTableFile>> {
        let file = self.load(context, table)?;
        file.open(Purpose::Background).map(|_| file)
    }
}

/// Shows `keep` every piece that can be read, and returns the damage found; none if the file is intact. Without
/// `is_catalogue_whole`, a file that does not open is given up, as only its summary could show that the catalogue names
/// its columns correctly.
pub(crate) fn scrub(
    context: &Arc<SsTableContext>,
    (table, source): (TableId, &Source),
    is_catalogue_whole: bool,
    keep: Keep<'_>,
) -> Result<Vec<Finding>> {
    let error = match source.open(context, table) {
        Ok(file) => return scrub_file(&file, keep),
        Err(error) if is_damage(&error) => error,
        Err(error) => return Err(error),
    };
    let tokens = match source {
        Source::Described(info) => info.tokens.clone(),
        Source::Undescribed(_) => Token::MIN..=Token::MAX,
    };
    let (mut scrub, id) = (Scrubber::new(keep, tokens), source.id());
    match (context.dir_of(id.is_fast).open(id.number, Access::ReadOnly), source) {
        (Ok(handle), Source::Described(info)) if is_catalogue_whole => {
            let sets = source.load(context, table).map(|file| file.sets_by_own_ids()).unwrap_or_default();
            let blocks = HEADER_LEN as u64..info.index_start.min(handle.size()?);
            let stop = scrub.chain(&handle, info.header.owner, blocks, &sets)?;
            scrub.note(error, stop < info.index_start);
        }
        (Ok(handle), Source::Undescribed(_)) if is_catalogue_whole => {
            let size = handle.size()?;
            let stop = scrub.chain(&handle, id.number, HEADER_LEN as u64..size, &context.catalogue.sets_of(table))?;
            // The footer is the summary's offset: the chain has all the data if it got to either.
            let footer = size.checked_sub(8).and_then(|at| handle.read(at, 8).ok());
            scrub.note(error, stop + 8 != size && footer.is_none_or(|footer| footer != stop.to_le_bytes()));
        }
        _ => scrub.note(error, true),
    }
    Ok(scrub.findings)
}

/// Whether the fault lies in the file or its sectors, and not, say, in its permissions.
pub(crate) fn is_damage(error: &Error) -> bool {
    match error {
        Error::Io { source, .. } => {
            Errno::from_io_error(source).is_none_or(|it| it == Errno::IO || it == Errno::BADMSG)
        }
        _ => matches!(error, Error::Corrupt { .. }),
    }
}

/// Like [`scrub`], but it fails if the file does not open.
pub(crate) fn scrub_file(file: &Arc<SsTableFile>, keep: Keep<'_>) -> Result<Vec<Finding>> {
    let (mut scrub, open) = (Scrubber::new(keep, file.info.tokens.clone()), file.open(Purpose::Maintenance)?);
    (0..open.summary.pages.len()).try_for_each(|page| scrub.page(file, &open, page))?;
    scrub.findings.extend(check_sections(file, &open).err().map(|error| (error, None)));
    Ok(scrub.findings)
}

impl<'k> Scrubber<'k> {
    fn new(keep: Keep<'k>, tokens: RangeInclusive<Token>) -> Self {
        Self { keep, findings: Vec::new(), token: *tokens.start(), last_token: *tokens.end(), is_losing: false }
    }

    fn page(&mut self, file: &Arc<SsTableFile>, open: &OpenRef, index: usize) -> Result<()> {
        let purpose = Purpose::Maintenance;
        let page = match file.filter(open, index, purpose).and_then(|_| file.page(open, index, purpose)) {
            Ok(page) => page,
            Err(error) => {
                let blocks = open.summary.data_extent(index);
                let stop = self.chain(file.data(open, purpose)?, file.info.header.owner, blocks.clone(), &open.sets)?;
                self.note(error, stop < blocks.end);
                return Ok(());
            }
        };
        let memory = Reservation::unlimited();
        let options = ReadOptions::new(purpose, &memory);
        let mut cursor = FileCursor::new(file, options)?;
        for block in 0..page.len() {
            if let Ok(entries) = cursor.whole_block(index, &page, block) {
                self.keep_all(entries)?;
                continue;
            }
            // A new cursor reads no further than the block, in case it was what lies ahead that failed.
            cursor = FileCursor::new(file, options)?;
            match cursor.whole_block(index, &page, block) {
                Ok(entries) => self.keep_all(entries)?,
                Err(error) => self.note(error, true),
            }
        }
        Ok(())
    }

    /// Follows the blocks of `extent` from its start. Returns how far it got.
    fn chain(&mut self, file: &File, owner: u64, extent: Range<u64>, sets: &[Arc<ColumnSet>]) -> Result<u64> {
        let (mut start, mut bytes, mut text, mut entries) = (extent.start, Vec::new(), Vec::new(), Entries::default());
        let (mut hasher, mut hashed) = (format::hasher(owner, start), 0);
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
            let unsealed = is_end.then(|| block::unseal(&bytes[..hashed + 4], file, (owner, start), &mut text));
            let Some(Ok(contents)) = unsealed else {
                hasher.update(&next[..1]);
                hashed += 1;
                continue;
            };
            // Index pages and the summary have no lanes.
            if !contents.lanes.is_empty() {
                let Some(()) = entries.unpack(contents, sets, None) else { return Ok(start) };
                self.keep_all(&entries)?;
            }
            start += bytes.drain(..hashed + 4).len() as u64;
            (hasher, hashed) = (format::hasher(owner, start), 0);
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
            self.findings.push((error, is_loss.then_some(self.token..=self.last_token)));
        }
        self.is_losing |= is_loss;
    }
}
