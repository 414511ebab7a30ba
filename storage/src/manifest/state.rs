//! What a manifest says, as plain data. Starts, snapshots, exports and the offline tools work on this.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cache::JournalProof;
use crate::command::{Metadata, TableOptions};
use crate::env::{Dir, Env};
use crate::error::Result;
use crate::format::SSTABLE;
use crate::model::{KeyRange, LogPosition, Position, TableId};
use crate::options::Options;
use crate::sstable::{FileId, FileInfo, Run, RunId, Source};
use crate::tree::Tree;

#[derive(Default)]
pub(crate) struct Manifest {
    /// The id of the database.
    pub database: u64,
    /// The edits that follow the base file start here. `None` if it has none.
    pub edits_start: Option<LogPosition>,
    pub positions: Positions,
    pub metadata: Metadata,
    pub tables: BTreeMap<TableId, TableEntry>,
}

/// How far the database as a whole has come. Every edit has these.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Positions {
    pub next_file: u64,
    /// The commit log is needed from here. `None` only while a database is being created.
    pub log_start: Option<LogPosition>,
    /// The catalogue is needed from here. `None` only while a database is being created.
    pub catalogue_start: Option<LogPosition>,
    pub last_command: LogPosition,
    /// The proof that the SSD tier is current for these SSTables.
    pub cache: Option<JournalProof>,
}

#[derive(Clone, Default)]
pub(crate) struct TableEntry {
    pub options: Arc<TableOptions>,
    pub positions: TreePositions,
    /// By run and by the start of its range: the end of that, and the file.
    pub sstables: BTreeMap<(RunId, Position), (Position, Arc<FileInfo>)>,
    /// The inputs of unfinished compactions, each with its output.
    pub merges: BTreeMap<RunId, RunId>,
    /// Files that a manifest of version 1 named. Each is a run, and is read at the next start to describe it.
    pub undescribed: Vec<FileId>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct TreePositions {
    /// When the table was created or last truncated.
    pub created_at: LogPosition,
    /// That, or its last ingest. Cache keys include it.
    pub cached_since: LogPosition,
    /// The SSTables hold the table's writes up to here.
    pub flushed: LogPosition,
}

impl TreePositions {
    pub fn of(tree: &Tree) -> Self {
        let generation = &tree.generation;
        Self { created_at: tree.created_at, cached_since: generation.incarnation.since, flushed: generation.flushed }
    }
}

impl Manifest {
    /// The last position of the commit log that it knows of.
    pub fn reached(&self) -> LogPosition {
        self.tables.values().map(|table| table.positions.flushed).fold(self.positions.last_command, Ord::max)
    }

    /// The files of all tables.
    pub fn files(&self) -> impl Iterator<Item = Source> {
        self.tables.values().flat_map(TableEntry::files)
    }

    /// Locks write-back's directory, if it is configured or holds SSTables. It is named after the database, so that no
    /// other can take its files for leftovers.
    pub fn lock_fast_dir(&self, options: &Options, env: &Env) -> Result<Option<Dir>> {
        let is_needed = self.files().any(|file| file.id().is_fast);
        let path = options.ssd_cache_dir.join(format!("write-back-{:016x}", self.database));
        match (is_needed || options.write_back_size > 0)
            .then(|| Dir::lock(&env.fs, &path, SSTABLE.extension))
            .transpose()
        {
            Err(error) if !is_needed => {
                tracing::error!(%error, "write-back is off until the next start");
                Ok(None)
            }
            dir => dir,
        }
    }
}

impl TableEntry {
    /// An entry for a copy of these runs, all of whose files are in one directory, in a database with a new log.
    pub fn copy_of(options: Arc<TableOptions>, runs: &[Arc<Run>]) -> Self {
        let mut entry = Self { options, ..Self::default() };
        for (run, sstable) in runs.iter().flat_map(|run| run.sstables.iter().map(move |sstable| (run, sstable))) {
            let mut info = sstable.file.info.clone();
            if info.id.is_fast {
                Arc::make_mut(&mut info).id.is_fast = false;
            }
            entry.add(run.id, sstable.range.clone(), info);
            entry.merges.extend(run.merging_into.map(|output| (run.id, output)));
        }
        entry
    }

    pub fn add(&mut self, run: RunId, range: KeyRange, info: Arc<FileInfo>) {
        self.sstables.insert((run, range.start), (range.end, info));
    }

    /// The SSTables, by run and in order.
    pub fn sstables(&self) -> impl Iterator<Item = (RunId, KeyRange, &Arc<FileInfo>)> {
        let range = |start: &Position, end: &Position| KeyRange { start: start.clone(), end: end.clone() };
        self.sstables.iter().map(move |((run, start), (end, info))| (*run, range(start, end), info))
    }

    /// Each file once, in the order of their numbers.
    pub fn files(&self) -> impl Iterator<Item = Source> + use<> {
        let described = self.sstables.values().map(|(_, info)| Source::Described(info.clone()));
        let all = described.chain(self.undescribed.iter().copied().map(Source::Undescribed));
        all.map(|file| (file.id().number, file)).collect::<BTreeMap<_, _>>().into_values()
    }

    /// Puts another file, or none, in the place of one. The new one is clipped as the old one was.
    pub fn replace_file(&mut self, old: u64, new: Option<&Arc<FileInfo>>) {
        let clips = self.sstables().filter(|(_, _, info)| info.id.number == old).map(|(run, range, _)| (run, range));
        let mut clips: Vec<_> = clips.collect();
        clips.extend(self.undescribed.extract_if(.., |id| id.number == old).map(|_| (old, KeyRange::ALL)));
        self.sstables.retain(|_, (_, info)| info.id.number != old);
        for ((run, range), new) in clips.into_iter().filter_map(|clip| Some((clip, new?))) {
            let range = range.intersect(&new.range());
            if !range.is_empty() {
                self.add(run, range, new.clone());
            }
        }
    }

    /// Whether the SSTables of each run are disjoint, and no compaction's output is an input.
    pub(super) fn is_well_formed(&self) -> bool {
        let mut pairs = self.sstables.iter().zip(self.sstables.keys().skip(1));
        pairs.all(|(((run, _), (end, _)), (next_run, next_start))| run != next_run || end <= next_start)
            && self.merges.values().all(|output| !self.merges.contains_key(output))
    }
}
