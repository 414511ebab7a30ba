//! Brings filters and index pages off the slow disk in the background, so that a start waits for none of them.
//!
//! After a start it loads those of every file into RAM, while there is room. Once they would not all fit, it copies
//! those of each file to the SSD, in space that the SSD tier lends.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::version::Version;
use crate::cache::RowCache;
use crate::model::Seconds;
use crate::sstable::{Purpose, SsTableContext, SsTableFile};

/// About how many times its size on disk an index takes in memory.
const EXPANSION: u64 = 2;
/// The pause after a copy has failed or found no room.
const PAUSE: Seconds = 10;

pub(crate) struct IndexLoader {
    state: Mutex<State>,
    context: Arc<SsTableContext>,
    cache: Arc<RowCache>,
}

struct State {
    /// The files that have not been loaded since the start, the first to be loaded last.
    cold: Vec<Weak<SsTableFile>>,
    /// The bytes that the SSD tier has lent.
    borrowed: u64,
    paused_at: Option<Seconds>,
}

impl IndexLoader {
    pub fn new(version: &Version, context: Arc<SsTableContext>, cache: Arc<RowCache>) -> Self {
        // A small run is consulted as often as a large one, and takes less room.
        let mut runs: Vec<_> = version.trees().flat_map(|tree| &tree.runs).collect();
        runs.sort_by_key(|run| run.size());
        let files = || runs.iter().flat_map(|run| &run.sstables).map(|sstable| &sstable.file);
        files().for_each(|file| context.index_copies.want(file));
        let (cold, borrowed) = (files().rev().map(Arc::downgrade).collect(), context.index_copies.bytes());
        cache.ssd().inspect(|ssd| ssd.lend_existing(borrowed));
        Self { state: Mutex::new(State { cold, borrowed, paused_at: None }), context, cache }
    }

    /// Loads or copies the index of one file, if any needs that. A failure is left for reads to meet and report.
    pub fn step(&self) -> bool {
        let state = &mut *self.state.lock();
        self.load_next(state) || self.copy_next(state)
    }

    fn load_next(&self, state: &mut State) -> bool {
        if !self.context.index_cache.has_room() {
            state.cold = Vec::new();
        }
        let Some(file) = state.cold.pop() else { return false };
        if let Some(Err(error)) = file.upgrade().map(|file| file.warm(Purpose::Maintenance)) {
            tracing::error!(%error, "cannot read the index of an SSTable");
        }
        true
    }

    fn copy_next(&self, state: &mut State) -> bool {
        let (context, copies, now) = (&self.context, &self.context.index_copies, self.context.env.clock.seconds());
        let Some(ssd) = self.cache.ssd() else { return false };
        let freed = state.borrowed.saturating_sub(copies.bytes());
        ssd.take_back(freed);
        state.borrowed -= freed;

        let fits_in_ram = EXPANSION * context.files.index_bytes() <= context.index_cache.budget() as u64;
        let is_paused = state.paused_at.is_some_and(|since| (since..since + PAUSE).contains(&now));
        let Some(file) = (!fits_in_ram && !is_paused).then(|| copies.next_missing()).flatten() else { return false };
        let size = file.info.size - file.info.index_start;
        let is_lent = ssd.lend(size);
        state.borrowed += size * u64::from(is_lent);
        let is_copied = is_lent && copies.copy(&file).inspect_err(|_| context.metrics.ssd_errors.increment(1)).is_ok();
        if !is_copied {
            copies.want(&file);
            state.paused_at = Some(now);
        }
        is_copied
    }
}
