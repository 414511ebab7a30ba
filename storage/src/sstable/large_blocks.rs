//! What an SSTable remembers of the large blocks that were read last, so that cursors can pass them without reading.
//!
//! The index gives only a block's last token. Without this, each page of a scan would decode a block of every SSTable
//! just to learn its key, and a value of many MiB makes a block of that size.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::data::Entries;
use crate::cursor::WantedRange;
use crate::model::{ClusteringRange, KeyRef, PartitionKey, Span};

/// A block is large if it has one entry, of more than this many bytes. The writer gives such an entry its own block.
pub(super) const LARGE_BLOCK: usize = 64 << 10;
/// How many large blocks are remembered for each SSTable.
const CAPACITY: usize = 32;
/// A block whose keys take more is not remembered.
const MAX_KEY_BYTES: usize = 1 << 10;

/// The keys of a large block's entry.
pub(super) struct BlockKeys {
    pub key: PartitionKey,
    pub cover: ClusteringRange,
    /// The part of `cover` outside which the entry has no rows and no tombstones.
    occupied: ClusteringRange,
}

impl BlockKeys {
    /// `None` unless the block is large.
    pub fn of(block: &Entries) -> Option<Self> {
        (block.len() == 1 && block.size() > LARGE_BLOCK).then_some(())?;
        let (piece, cover) = (block.piece(0), block.cover(0));
        let has_tombstones = piece.deletion().is_some() || piece.range_tombstones().next().is_some();
        let occupied = match (piece.rows(Span::ALL).next(), piece.rows(Span::ALL).next_back()) {
            (Some(first), Some(last)) if !has_tombstones => {
                Span { start: first.clustering(), end: &[last.clustering(), &[0]].concat() }.into()
            }
            _ => cover.into(),
        };
        Some(Self { key: KeyRef::new(block.key(0)).into(), cover: cover.into(), occupied })
    }

    /// The empty part of the cover in which `want` begins, if it begins in one.
    pub fn gap(&self, want: WantedRange<'_>) -> Option<Span<'_>> {
        let before = Span { start: &self.cover.start, end: &self.occupied.start };
        let after = Span { start: &self.occupied.end, end: &self.cover.end };
        [before, after].into_iter().find(|&gap| want.begins_in(gap))
    }

    fn key_bytes(&self) -> usize {
        let bounds = [&self.cover, &self.occupied].map(|range| range.start.len() + range.end.len());
        self.key.bytes().len() + bounds[0] + bounds[1]
    }
}

/// The keys of the large blocks that were read last, by offset, the oldest first.
#[derive(Default)]
pub(super) struct LargeBlocks {
    recent: Mutex<VecDeque<(u64, Arc<BlockKeys>)>>,
    /// Most SSTables have none, and their readers take no lock.
    has_any: AtomicBool,
}

impl LargeBlocks {
    pub fn get(&self, offset: u64) -> Option<Arc<BlockKeys>> {
        self.has_any.load(Relaxed).then_some(())?;
        self.recent.lock().iter().find(|(at, _)| *at == offset).map(|(_, keys)| keys.clone())
    }

    pub fn insert(&self, offset: u64, keys: &Arc<BlockKeys>) {
        let mut recent = self.recent.lock();
        if keys.key_bytes() <= MAX_KEY_BYTES && recent.iter().all(|(at, _)| *at != offset) {
            if recent.len() == CAPACITY {
                recent.pop_front();
            }
            recent.push_back((offset, keys.clone()));
            self.has_any.store(true, Relaxed);
        }
    }
}
