//! Merges the files of one table, range by range, and sends the result to Terrace.
//!
//! A table's first files go as SSTables, which is fastest. Later ones go as writes, so that its cache stays warm, its views need
//! not be built again, and the archive of its log has no gap.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use anyhow::Result;
use terrace_cql::{Engine, NodeInfo, Store};
use terrace_import::sstable::SsTable;
use terrace_import::wire::Request;
use terrace_import::{Input, Marks, Merge, MergeInput};
use terrace_storage::{Database, Env, ExportWriter, Mutation, Options, Span, Timestamp, Token};

use super::parallel::for_each;
use super::round::{Loaded, Round};
use super::server;
use super::tables::Batch;
use crate::import::connection::{Connection, refusal};

/// A range has about so many bytes of Cassandra's rows at most. An interruption loses the ranges that are not done.
const RANGE_SIZE: u64 = 1 << 30;
/// A table is cut into up to [`MIN_RANGES`] as long as they have so many bytes.
const MIN_RANGE_SIZE: u64 = 4 << 20;
const MIN_RANGES: u64 = 16;
const FILE_SIZE: u64 = 128 << 20;
/// A range that has more is sent in several loads, which bounds the room for unsent SSTables.
const LOAD_SIZE: u64 = 512 << 20;
const WRITE_SIZE: usize = 256 << 10;

pub struct Transfer<'a> {
    round: &'a Round<'a>,
    batch: &'a Batch,
    inputs: Vec<MergeInput<'a>>,
    jobs: usize,
    /// The bytes of all tables that are done.
    done: &'a AtomicU64,
    rows: AtomicU64,
    newest: AtomicI64,
}

impl<'a> Transfer<'a> {
    pub fn new(round: &'a Round<'a>, batch: &'a Batch, jobs: usize, done: &'a AtomicU64) -> Result<Self> {
        let mut inputs = Vec::new();
        for (file, is_old) in batch.new.iter().map(|it| (it, false)).chain(batch.old.iter().map(|it| (it, true))) {
            let input = Input::new(SsTable::open(&file.path)?, &batch.target)?;
            inputs.push(MergeInput { input, marks: Marks::File(round.state.marks(&file.identity)), is_old });
        }
        Ok(Self { round, batch, inputs, jobs, done, rows: 0.into(), newest: Timestamp::MIN.into() })
    }

    pub fn run(self) -> Result<Loaded> {
        let (state, Batch { table, new, .. }) = (self.round.state, self.batch);
        let files: BTreeSet<_> = new.iter().map(|file| file.identity.clone()).collect();
        let has_had_files = state.edit(&table.name, |it| {
            if it.loading != files {
                (it.loading, it.done, it.rounds) = (files, BTreeSet::new(), it.rounds + 1);
            }
            !it.loaded.is_empty()
        })?;
        // A row may be too large for a write.
        if !has_had_files || refusal(self.for_each_range(|to, merge| self.send_writes(to, merge)))?.is_err() {
            self.send_as_sstables()?;
        }
        state.edit(&table.name, |it| {
            it.loaded.append(&mut it.loading);
            it.done.clear();
        })?;
        let (name, newest) = (format!("{}.{}", table.name.0, table.name.1), self.newest.into_inner());
        let newest = Some(newest).filter(|&it| it != Timestamp::MIN);
        Ok(Loaded { name, files: new.len(), bytes: self.batch.size(), rows: self.rows.into_inner(), newest })
    }

    /// Equal parts of the ring. Their number is a power of two, as that of a cluster's slices is.
    fn ranges(&self) -> Vec<RangeInclusive<Token>> {
        let size = self.batch.size();
        let count = size.div_ceil(RANGE_SIZE).max((size / MIN_RANGE_SIZE).min(MIN_RANGES)).next_power_of_two();
        let start = |index: u64| i128::from(i64::MIN) + (i128::from(index) << (64 - count.ilog2()));
        (0..count).map(|index| Token(start(index) as i64)..=Token((start(index + 1) - 1) as i64)).collect()
    }

    fn for_each_range(&self, send: impl Fn(&mut Connection<'_>, &mut Merge<'_>) -> Result<()> + Sync) -> Result<()> {
        let (Round { state, destination, .. }, name, ranges) = (self.round, &self.batch.table.name, self.ranges());
        for_each(&ranges, self.jobs, |tokens| {
            let (is_done, rounds) =
                state.read(name, |it| (it.done.contains(&tokens.start().0), it.rounds)).unwrap_or_default();
            if !is_done {
                let mut merge = Merge::new(&self.inputs, tokens, jiff::Timestamp::now().as_second(), rounds - 1)?;
                send(&mut Connection::new(destination), &mut merge)?;
                state.edit(name, |it| it.done.insert(tokens.start().0))?;
                self.rows.fetch_add(merge.rows, Relaxed);
                self.newest.fetch_max(merge.newest.unwrap_or(Timestamp::MIN), Relaxed);
            }
            self.done.fetch_add(self.batch.size() / ranges.len() as u64, Relaxed);
            Ok(())
        })
    }

    fn send_writes(&self, to: &mut Connection<'_>, merge: &mut Merge<'_>) -> Result<()> {
        let mut mutation = Mutation::new();
        loop {
            let piece = merge.next_piece()?;
            piece.iter().for_each(|piece| mutation.add(self.batch.target.table.id, piece.key.bytes(), piece.edits));
            // Two pieces of one partition go in separate writes.
            let ends = piece.as_ref().is_none_or(|piece| piece.span.end != Span::ALL.end)
                || mutation.encoded().len() >= WRITE_SIZE;
            if ends && !mutation.is_empty() {
                let request = Request::Write(self.batch.table.clone(), mutation.encoded().to_vec().into());
                to.with_retries(|to| server::call(to, &request))?;
                mutation.clear();
            }
            if piece.is_none() {
                return Ok(());
            }
        }
    }

    fn send_as_sstables(&self) -> Result<()> {
        let (table, mut to) = (&self.batch.table, Connection::new(self.round.destination));
        let scratch = Scratch::open(self.round.state.scratch().join(table.id.to_string()), self.batch)?;
        to.with_retries(|to| server::call(to, &Request::NoteLoad(table.clone())))?;
        self.for_each_range(|to, merge| {
            scratch.database.with_export_writer(self.batch.target.table.id, FILE_SIZE, |writer| {
                self.send_sstables(to, merge, writer)
            })?
        })?;
        to.with_retries(|to| server::call(to, &Request::NoteLoad(table.clone())))?;
        to.with_retries(|to| server::call_until_done(to, &Request::AwaitViews(table.clone())))
    }

    fn send_sstables(
        &self,
        to: &mut Connection<'_>,
        merge: &mut Merge<'_>,
        writer: &mut ExportWriter<'_>,
    ) -> Result<()> {
        while let Some(piece) = merge.next_piece()? {
            writer.add(piece.key, piece.span, piece.edits.build().view())?;
            if piece.span.end == Span::ALL.end && writer.size() >= LOAD_SIZE {
                server::load(to, &self.batch.table, &writer.finish()?)?;
            }
        }
        server::load(to, &self.batch.table, &writer.finish()?)
    }
}

/// A database that has only the table, and in which its SSTables are written. Dropping it removes its folder.
struct Scratch {
    database: Database,
    folder: PathBuf,
}

impl Scratch {
    fn open(folder: PathBuf, batch: &Batch) -> Result<Self> {
        let options = Options {
            background: false,
            ssd_cache_size: 0,
            ram_cache_size: 0,
            log_segment_size: 1 << 20,
            ..Options::new(&folder)
        };
        let this = Self { database: Database::open(options, Env::system())?, folder };
        tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(async {
            Store::command(&this.database, batch.definition.clone()).await?;
            // It tells the database of the table's indexes, so that the SSTables get their parts of those.
            Engine::open(Arc::new(this.database.clone()), NodeInfo::default()).await
        })?;
        Ok(this)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // The next run removes it otherwise.
        let _ = fs::remove_dir_all(&self.folder);
    }
}
