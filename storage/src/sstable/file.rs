//! One SSTable file: its lifetime, and the loading of its summary, filters and index pages.
//!
//! A file is opened when it is first read, and closed when the index cache evicts its summary. So it stays on disk for
//! as long as anything holds it, and is removed when the last holder drops it, unless the manifest may list it.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::attached::{AttachmentInfo, OpenSections, PartInfo};
use super::bloom::{Bloom, deletion_mark};
use super::index::{BlockIndex, Target};
use super::index_cache::{Cached, Kind, Slot, SlotOwner};
use super::large_blocks::LargeBlocks;
use super::summary::{FOOTER_LEN, Summary, fingerprint};
use super::{FileId, FileInfo, SsTableContext, block};
use crate::catalogue::{ColumnSet, PinnedSets, SetIds};
use crate::codec::Reader;
use crate::env::{Access, File};
use crate::error::{Error, Result};
use crate::format::{HEADER_LEN, SSTABLE};
use crate::index::IndexId;
use crate::model::{KeyRef, TableId, Token};

/// A read that takes longer has gone to the device.
const DEVICE_LATENCY: Duration = Duration::from_micros(200);
/// A compaction reads the index ahead by this many pages.
const PAGES_AHEAD: usize = 32;

/// Why a file is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Query,
    /// A query that fails rather than wait for a device.
    NonBlocking,
    /// Background work that reads little, or what has just been written.
    Background,
    /// Background work that gives way to queries.
    Maintenance,
    /// Like `Maintenance`, within the rate limit. Large rows are read in fragments, and index pages are not cached.
    Compaction,
}

/// Whether the manifest on disk lists a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listing {
    Unlisted,
    InDoubt,
    Listed,
}

pub(crate) struct SsTableFile {
    pub info: Arc<FileInfo>,
    table: TableId,
    /// The sets of `info`, in its order.
    sets: PinnedSets,
    listing: AtomicU8,
    open: Slot<OpenFile>,
    /// How many of its rows searches have found by terms or vectors that they no longer have.
    stale: AtomicU64,
    has_damaged_attachment: AtomicBool,
    pub(super) context: Arc<SsTableContext>,
}

/// What a file has in memory while it is open.
pub(super) struct OpenFile {
    pub summary: Summary,
    /// The column sets that the rows use, under the ids that they use, in the order of those.
    pub sets: Vec<Arc<ColumnSet>>,
    pub large_blocks: LargeBlocks,
    handles: Handles,
    filters: Box<[Slot<Bloom>]>,
    pages: Box<[Slot<BlockIndex>]>,
    pub sections: OpenSections,
}

impl OpenFile {
    pub fn slot_of_section(&self, number: usize) -> usize {
        2 * self.pages.len() + number
    }
}

/// The file and its copy on the SSD, each opened at its first read.
#[derive(Default)]
struct Handles {
    data: OnceLock<File>,
    copy: OnceLock<Option<File>>,
}

pub(super) type OpenRef = Arc<Cached<OpenFile>>;
pub(super) type PageRef = Arc<Cached<BlockIndex>>;

impl SsTableFile {
    /// Reads nothing. Fails if the catalogue lacks the file's column sets.
    pub fn new(
        context: &Arc<SsTableContext>,
        table: TableId,
        info: Arc<FileInfo>,
        listing: Listing,
    ) -> Result<Arc<Self>> {
        let path = || context.dir_of(info.id.is_fast).path_of(info.id.number);
        let sets = context.catalogue.pin(table, &info.sets).ok_or_else(|| lacks_sets(path()))?;
        context.files.add(&info);
        let (listing, open, context) = ((listing as u8).into(), Slot::default(), context.clone());
        let (stale, has_damaged_attachment) = Default::default();
        Ok(Arc::new(Self { info, table, sets, listing, open, stale, has_damaged_attachment, context }))
    }

    /// Reads what a manifest of version 1 did not say of a file.
    pub fn describe(context: &SsTableContext, id: FileId) -> Result<FileInfo> {
        let file = context.dir_of(id.is_fast).open(id.number, Access::ReadOnly)?;
        let header = SSTABLE.read_header(file.path(), &file.read(0, HEADER_LEN)?)?;
        if (header.version, header.owner) != (1, id.number) {
            return Err(file.corrupt("it was written under another name"));
        }
        let size = file.size()?;
        let end = size.saturating_sub(FOOTER_LEN as u64);
        let start = Reader::new(&file.read(end, FOOTER_LEN)?).u64();
        let start = start.filter(|start| (HEADER_LEN as u64..end).contains(start));
        let start = start.filter(|start| end - start <= block::MAX_PLAIN_LEN as u64);
        let start = start.ok_or_else(|| file.corrupt("its footer is not valid"))?;
        let text = block::text_of(&file.read(start, (end - start) as usize)?, &file, (header.owner, start))?;
        let summary = Summary::decode(&text, 1, start).ok_or_else(|| file.corrupt("its summary does not decode"))?;
        let (tokens, sets, stats) = (summary.tokens(), SetIds::of(summary.set_ids), summary.stats);
        Ok(FileInfo {
            id,
            header,
            size,
            index_start: start,
            summary_start: start,
            tokens,
            stats,
            sets,
            foreign_sets: None,
            attachment: AttachmentInfo::default(),
        })
    }

    pub fn number(&self) -> u64 {
        self.info.id.number
    }

    pub fn path(&self) -> PathBuf {
        self.context.dir_of(self.info.id.is_fast).path_of(self.number())
    }

    pub fn is(&self, listing: Listing) -> bool {
        self.listing.load(SeqCst) == listing as u8
    }

    pub fn set_listing(&self, listing: Listing) {
        self.listing.store(listing as u8, SeqCst);
    }

    /// The file's part of an index and the number of its section, if it has one that can be used.
    pub fn part_of(&self, index: IndexId) -> Option<(usize, &PartInfo)> {
        self.info.attachment.part(index).filter(|_| !self.has_damaged_attachment())
    }

    pub fn has_damaged_attachment(&self) -> bool {
        self.has_damaged_attachment.load(Relaxed)
    }

    /// Counts stale candidates, and returns their sum.
    pub fn count_stale(&self, rows: u64) -> u64 {
        self.stale.fetch_add(rows, Relaxed) + rows
    }

    /// Like [`SsTableFile::read_block`], for a block of an index part. Damage puts all the file's parts out of use.
    pub(super) fn read_attached<T>(
        self: &Arc<Self>,
        open: &OpenFile,
        extent: Range<u64>,
        purpose: Purpose,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<T> {
        self.read_block(open, extent, purpose, decode).inspect_err(|error| {
            if matches!(error, Error::Corrupt { .. }) && purpose != Purpose::NonBlocking {
                self.give_up_attachment(error);
            }
        })
    }

    /// The error for an index part that contradicts itself.
    pub(super) fn damaged_attachment(&self, offset: u64) -> Error {
        let error = self.undecodable("part of a secondary index", offset);
        self.give_up_attachment(&error);
        error
    }

    fn give_up_attachment(&self, error: &Error) {
        if !self.has_damaged_attachment.swap(true, Relaxed) {
            tracing::warn!(%error, "an SSTable's part of a secondary index is damaged, and will be built again");
        }
        self.context.files.count_damaged_attachment();
    }

    /// False if the file certainly lacks the key. May read a filter.
    pub fn may_hold(self: &Arc<Self>, key: KeyRef<'_>, purpose: Purpose) -> Result<bool> {
        self.filter_has(key, key.token, purpose)
    }

    /// False if the file certainly has no partition tombstone for the key. May read a filter.
    pub(super) fn may_delete(self: &Arc<Self>, key: KeyRef<'_>, purpose: Purpose) -> Result<bool> {
        Ok(self.info.stats.tombstones.partitions > 0 && self.filter_has(key, deletion_mark(key.token), purpose)?)
    }

    /// Whether what is in memory proves that the file lacks the key.
    #[inline]
    pub fn is_known_to_lack(&self, key: KeyRef<'_>) -> bool {
        self.peek_filter(key, key.token) == Some(false)
    }

    /// Whether what is in memory says that the file has a partition with this token, and a tombstone of all of it.
    pub fn seems_to_hold_and_delete(&self, token: Token) -> (bool, bool) {
        let (key, is_only) = (KeyRef { token, bytes: &[] }, self.info.tokens == (token..=token));
        let has = |wanted| self.peek_filter(key, wanted).unwrap_or(is_only);
        (has(token), self.info.stats.tombstones.partitions > 0 && has(deletion_mark(token)))
    }

    /// Whether the filter for `key` has `token`. `None` if it is not in memory.
    #[inline]
    fn peek_filter(&self, key: KeyRef<'_>, token: Token) -> Option<bool> {
        self.open.peek(|open| match open.summary.pages.find(Target::start_of(key)) {
            Some(page) => open.filters[page].peek(|filter| filter.may_hold(token)),
            None => Some(false),
        })?
    }

    fn filter_has(self: &Arc<Self>, key: KeyRef<'_>, token: Token, purpose: Purpose) -> Result<bool> {
        if let Some(answer) = self.peek_filter(key, token) {
            return Ok(answer);
        }
        let open = self.open(purpose)?;
        let Some(page) = open.summary.pages.find(Target::start_of(key)) else { return Ok(false) };
        Ok(self.filter(&open, page, purpose)?.may_hold(token))
    }

    /// The keys of the largest partitions and their sizes in memory, the largest first. Blocks.
    pub fn largest_partitions(self: &Arc<Self>) -> Result<super::TopKeys> {
        Ok(self.open(Purpose::Background)?.summary.largest.clone())
    }

    /// Likewise, the partitions with the most tombstones.
    pub fn most_deleted_partitions(self: &Arc<Self>) -> Result<super::TopKeys> {
        Ok(self.open(Purpose::Background)?.summary.most_deleted.clone())
    }

    /// Loads the file's filters and index pages while there is room for them, so that it does not start cold.
    pub fn warm(self: &Arc<Self>, purpose: Purpose) -> Result<()> {
        let cache = &self.context.index_cache;
        let Some(open) = cache.has_room().then(|| self.open(purpose)).transpose()? else { return Ok(()) };
        for page in (0..open.pages.len()).take_while(|_| cache.has_room()) {
            self.read_pages_ahead(&open, page);
            self.filter(&open, page, purpose)?;
            self.page(&open, page, purpose)?;
        }
        Ok(())
    }

    pub(super) fn open(self: &Arc<Self>, purpose: Purpose) -> Result<OpenRef> {
        if let Some(open) = self.open.peek(Arc::clone) {
            return Ok(open);
        }
        let (mut handles, info) = (Handles::default(), &self.info);
        let summary = self.read_index(&handles, info.summary_start..info.size, purpose, |bytes, file| {
            let footer =
                bytes.split_last_chunk().filter(|(_, footer)| u64::from_le_bytes(**footer) == info.summary_start);
            let (sealed, _) = footer.ok_or_else(|| file.corrupt("its footer is not valid"))?;
            let text = block::text_of(sealed, file, (info.header.owner, info.summary_start))?;
            let is_as_listed = |summary: &Summary| {
                let index_start = summary.data_ends.last().map_or(info.summary_start, |&end| end);
                summary.stats == info.stats && summary.tokens() == info.tokens && index_start == info.index_start
            };
            let summary = Summary::decode(&text, info.header.version, info.summary_start).filter(is_as_listed);
            summary.ok_or_else(|| file.corrupt("its summary is not the one that the manifest knows"))
        })?;
        if !self.context.index_copies.has(self.number()) {
            handles.copy.take();
        }
        let all = self.sets_by_own_ids();
        let find = |id| all.binary_search_by_key(id, |set| set.id).ok().map(|index| all[index].clone());
        let sets = summary.set_ids.iter().map(find).collect::<Option<Vec<_>>>();
        let sets =
            sets.filter(|sets| fingerprint(sets) == summary.fingerprint).ok_or_else(|| lacks_sets(self.path()))?;

        let count = summary.pages.len();
        let bytes = summary.memory() + size_of_val(&sets[..]) + 2 * count * size_of::<Slot<Bloom>>();
        let (filters, pages) =
            ((0..count).map(|_| Slot::default()).collect(), (0..count).map(|_| Slot::default()).collect());
        let sections = info.attachment.sections().map(|_| Slot::default()).collect();
        let open = OpenFile { summary, sets, large_blocks: LargeBlocks::default(), handles, filters, pages, sections };
        let (cache, owner) = (&self.context.index_cache, Arc::downgrade(self));
        Ok(cache.insert(Kind::Summary, (owner, 0), &self.open, cache.hold(Kind::Summary, open, bytes)))
    }

    /// The file's column sets, under the ids by which its rows name them.
    pub(super) fn sets_by_own_ids(&self) -> Vec<Arc<ColumnSet>> {
        let Some(ids) = &self.info.foreign_sets else { return self.sets.to_vec() };
        ids.iter()
            .zip(self.sets.iter())
            .map(|(id, set)| Arc::new(ColumnSet { id, columns: set.columns.clone() }))
            .collect()
    }

    pub(super) fn filter(
        self: &Arc<Self>,
        open: &OpenRef,
        page: usize,
        purpose: Purpose,
    ) -> Result<Arc<Cached<Bloom>>> {
        if let Some(filter) = open.filters[page].peek(Arc::clone) {
            return Ok(filter);
        }
        let extent = open.summary.filter_extent(page);
        let filter = self.read_block(open, extent.clone(), purpose, |text| match self.info.header.version {
            1 => {
                let reader = &mut Reader::new(text);
                BlockIndex::decode(reader, extent.start).and_then(|_| Bloom::from_bytes(reader.bytes()?))
            }
            _ => Bloom::from_bytes(text),
        })?;
        let (cache, bytes) = (&self.context.index_cache, filter.bytes().len());
        let filter = cache.hold(Kind::Page, filter, bytes);
        Ok(cache.insert(Kind::Page, (Arc::downgrade(open) as _, 2 * page), &open.filters[page], filter))
    }

    pub(super) fn page(self: &Arc<Self>, open: &OpenRef, page: usize, purpose: Purpose) -> Result<PageRef> {
        if let Some(blocks) = open.pages[page].peek(Arc::clone) {
            return Ok(blocks);
        } else if purpose == Purpose::Compaction {
            self.read_pages_ahead(open, page);
        }
        let decode = |text: &[u8]| BlockIndex::decode(&mut Reader::new(text), open.summary.data_extent(page).end);
        let blocks = self.read_block(open, open.summary.pages.extent(page), purpose, decode)?;
        let (cache, bytes) = (&self.context.index_cache, blocks.memory());
        let blocks = cache.hold(Kind::Page, blocks, bytes);
        Ok(match purpose {
            Purpose::Compaction => blocks,
            _ => cache.insert(Kind::Page, (Arc::downgrade(open) as _, 2 * page + 1), &open.pages[page], blocks),
        })
    }

    /// Starts reading the filter for a key, if the file is open and that is not in memory.
    pub(super) fn read_filter_ahead(&self, key: KeyRef<'_>) {
        let Some(open) = self.open.peek(Arc::clone) else { return };
        let page = open.summary.pages.find(Target::start_of(key));
        if let Some(page) = page.filter(|&page| open.filters[page].peek(|_| ()).is_none()) {
            self.read_index_ahead(&open.handles, open.summary.filter_extent(page));
        }
    }

    /// Starts reading the index page for a target, if that is not in memory.
    pub(super) fn read_page_ahead(&self, open: &OpenFile, target: Target<'_>) {
        if let Some(page) = open.summary.pages.find(target).filter(|&page| open.pages[page].peek(|_| ()).is_none()) {
            self.read_index_ahead(&open.handles, open.summary.pages.extent(page));
        }
    }

    /// For a walk through all pages: fetches them in large reads.
    fn read_pages_ahead(&self, open: &OpenFile, page: usize) {
        if page.is_multiple_of(PAGES_AHEAD) && self.info.header.version > 1 {
            let end = open.summary.pages.extent((page + PAGES_AHEAD).min(open.pages.len()) - 1).end;
            self.read_index_ahead(&open.handles, open.summary.filter_extent(page).start..end);
        }
    }

    fn read_index_ahead(&self, handles: &Handles, extent: Range<u64>) {
        match (self.copy(handles, Purpose::Query), handles.data.get()) {
            (Some(copy), _) => {
                copy.read_ahead(&(extent.start - self.info.index_start..extent.end - self.info.index_start))
            }
            (None, Some(data)) => data.read_ahead(&extent),
            (None, None) => {}
        }
    }

    pub(super) fn read_block<T>(
        self: &Arc<Self>,
        open: &OpenFile,
        extent: Range<u64>,
        purpose: Purpose,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<T> {
        self.read_index(&open.handles, extent.clone(), purpose, |sealed, file| {
            let text = block::text_of(sealed, file, (self.info.header.owner, extent.start))?;
            decode(&text).ok_or_else(|| self.undecodable("index block", extent.start))
        })
    }

    /// Reads and parses bytes that are not data: from the copy on the SSD if that works, and otherwise from the file.
    fn read_index<T>(
        self: &Arc<Self>,
        handles: &Handles,
        extent: Range<u64>,
        purpose: Purpose,
        parse: impl Fn(&[u8], &File) -> Result<T>,
    ) -> Result<T> {
        let (context, len) = (&self.context, extent.end - extent.start);
        if purpose == Purpose::NonBlocking && handles.data.get().is_none() && handles.copy.get().is_none() {
            return Err(would_block());
        } else if len > block::MAX_PLAIN_LEN as u64 {
            return Err(self.undecodable("index block", extent.start));
        }
        let mut bytes = vec![0; len as usize];
        let copy = self.copy(handles, purpose);
        if let Some(copy) = copy {
            let offset = extent.start - self.info.index_start;
            match purpose {
                Purpose::NonBlocking => copy.read_at_once(&mut bytes, offset)?,
                _ => copy.read_at(&mut bytes, offset).unwrap_or_else(|_| bytes.fill(0)),
            }
            match parse(&bytes, copy) {
                Err(_) if purpose != Purpose::NonBlocking => {}
                parsed => return parsed.inspect(|_| context.metrics.index_ssd_reads.increment(1)),
            }
        }
        let is_first_read = handles.data.get().is_none() && extent.end == self.info.size;
        let file = self.data_in(handles, purpose)?;
        if is_first_read && SSTABLE.read_header(file.path(), &file.read(0, HEADER_LEN)?)? != self.info.header {
            return Err(file.corrupt("it was written under another name"));
        }
        let purpose = if purpose == Purpose::Compaction { Purpose::Background } else { purpose };
        self.read_from_disk(file, &mut bytes, extent.start, purpose)?;
        context.metrics.index_reads.increment(1);
        // If the original is damaged too, another copy would be no better.
        parse(&bytes, file).inspect(|_| copy.into_iter().for_each(|_| self.drop_copy()))
    }

    fn copy<'h>(&self, handles: &'h Handles, purpose: Purpose) -> Option<&'h File> {
        let copies = &self.context.index_copies;
        if handles.copy.get().is_none() && (purpose == Purpose::NonBlocking || !copies.has(self.number())) {
            return None;
        }
        handles.copy.get_or_init(|| copies.open_copy(self.number())).as_ref()
    }

    /// Gives up a copy that cannot be read. The file is closed, so that its next read finds the new copy.
    fn drop_copy(self: &Arc<Self>) {
        if self.context.index_copies.remove(self.number()) {
            self.context.metrics.ssd_errors.increment(1);
            self.context.index_copies.want(self);
        }
        self.open.sweep(false);
    }

    /// The handle through which an open file's data blocks are read.
    pub(super) fn data<'o>(&self, open: &'o OpenFile, purpose: Purpose) -> Result<&'o File> {
        self.data_in(&open.handles, purpose)
    }

    fn data_in<'h>(&self, handles: &'h Handles, purpose: Purpose) -> Result<&'h File> {
        match handles.data.get() {
            Some(file) => Ok(file),
            None if purpose == Purpose::NonBlocking => Err(would_block()),
            None => self.open_data().map(|file| handles.data.get_or_init(|| file.without_read_ahead())),
        }
    }

    /// Reads bytes of the file as they are, giving way to queries.
    pub fn read_raw(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_from_disk(&self.open_data()?, buffer, offset, Purpose::Maintenance)
    }

    /// Reads the file itself, and no copy of its index, giving way to queries.
    pub fn check_checksums(&self) -> Result<()> {
        let file = self.open_data()?;
        let read = |buffer: &mut [u8], offset| self.read_from_disk(&file, buffer, offset, Purpose::Maintenance);
        super::check_checksums(&file, &self.info, &read)
    }

    fn open_data(&self) -> Result<File> {
        self.context.dir_of(self.info.id.is_fast).open(self.number(), Access::ReadOnly)
    }

    /// Reads through a `handle` of this file, as the I/O scheduler allows.
    pub(super) fn read_from_disk(&self, handle: &File, buffer: &mut [u8], offset: u64, purpose: Purpose) -> Result<()> {
        let (io, is_slow) = (&self.context.io, !self.info.id.is_fast);
        match purpose {
            Purpose::NonBlocking => {
                return handle.read_at_once(buffer, offset).inspect_err(|_| _ = is_slow.then(|| io.note_query_read()));
            }
            Purpose::Query => {
                let start = Instant::now();
                handle.read_at(buffer, offset)?;
                if let Some(time) = Some(start.elapsed()).filter(|&time| is_slow && time > DEVICE_LATENCY) {
                    io.note_query_read();
                    io.read_latency.record_time(time, 1);
                }
                return Ok(());
            }
            Purpose::Background => return handle.read_at(buffer, offset),
            Purpose::Compaction => io.wait_for_rate(buffer.len()),
            Purpose::Maintenance => {}
        }
        if is_slow && io.is_contended() {
            // What is in the page cache takes no turn.
            if handle.read_at_once(buffer, offset).is_ok() {
                return Ok(());
            }
            io.wait_for_turn();
        }
        handle.read_at(buffer, offset)
    }

    pub(super) fn undecodable(&self, what: &str, offset: u64) -> Error {
        Error::corrupt(&self.path(), format!("the {what} at offset {offset} does not decode"))
    }
}

pub(crate) fn would_block() -> Error {
    Error::Io { path: "an SSTable".into(), source: Arc::new(ErrorKind::WouldBlock.into()) }
}

fn lacks_sets(path: PathBuf) -> Error {
    Error::corrupt(&path, "the catalogue lacks column sets that it uses")
}

impl SlotOwner for SsTableFile {
    fn sweep(&self, _: usize, has_chance: bool) -> bool {
        self.open.sweep(has_chance)
    }
}

/// Even slots are filters, and odd ones index pages. Those of sections follow.
impl SlotOwner for Cached<OpenFile> {
    fn sweep(&self, slot: usize, has_chance: bool) -> bool {
        if let Some(section) = slot.checked_sub(self.slot_of_section(0)) {
            self.sections[section].sweep(has_chance)
        } else if slot.is_multiple_of(2) {
            self.filters[slot / 2].sweep(has_chance)
        } else {
            self.pages[slot / 2].sweep(has_chance)
        }
    }
}

impl Drop for SsTableFile {
    fn drop(&mut self) {
        // Closed first, so that the file's space is freed by whichever thread removes it.
        (self.open, self.sets) = Default::default();
        self.context.files.subtract(self.table, &self.info);
        if self.is(Listing::Unlisted) {
            self.context.discard(self.info.id);
        }
    }
}
