//! Checks all new files, and then loads them.

use std::fs::{self, File};
use std::io::BufWriter;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use terrace_import::Input;
use terrace_import::sstable::SsTable;
use terrace_storage::Timestamp;

use super::discovery::FoundFile;
use super::parallel::{for_each, with_progress};
use super::state::State;
use super::tables::Batch;
use super::transfer::Transfer;
use crate::import::endpoint::Endpoint;

/// Smaller tables are loaded side by side, and larger ones one after another with all threads.
const SMALL_TABLE: u64 = 32 << 20;

pub struct Round<'a> {
    pub destination: &'a Endpoint,
    pub state: &'a State,
    pub jobs: usize,
}

/// What a table has been given.
pub struct Loaded {
    pub name: String,
    pub files: usize,
    /// Their size without compression.
    pub bytes: u64,
    pub rows: u64,
    pub newest: Option<Timestamp>,
}

impl Batch {
    pub fn size(&self) -> u64 {
        self.new.iter().map(|file| file.size).sum()
    }
}

impl Round<'_> {
    pub fn run(&self, batches: Vec<Batch>) -> Result<Vec<Loaded>> {
        let mut files: Vec<_> =
            batches.iter().flat_map(|it| it.new.iter().chain(&it.old).map(move |file| (it, file))).collect();
        files.sort_by_key(|(_, file)| std::cmp::Reverse(file.size));
        let check = |done: &_| for_each(&files, self.jobs, |(batch, file)| self.check(batch, file, done));
        with_progress("checking", files.iter().map(|it| it.1.size).sum(), check)
            .context("no row of these files has been loaded")?;

        let (small, large): (Vec<_>, Vec<_>) = batches.iter().partition(|batch| batch.size() < SMALL_TABLE);
        let loaded = Mutex::new(Vec::new());
        let load_all = |done: &_| {
            let load = |batch: &Batch, jobs| {
                let outcome = Transfer::new(self, batch, jobs, done)?.run()?;
                loaded.lock().unwrap_or_else(PoisonError::into_inner).push(outcome);
                Ok(())
            };
            large.iter().try_for_each(|batch| load(batch, self.jobs))?;
            for_each(&small, self.jobs, |batch| load(batch, 1))
        };
        with_progress("loading", batches.iter().map(Batch::size).sum(), load_all)
            .context("the import has stopped; the same command resumes it")?;
        let mut loaded = loaded.into_inner().unwrap_or_else(PoisonError::into_inner);
        loaded.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(loaded)
    }

    /// A file that has marks has been checked by an earlier run or round.
    fn check(&self, batch: &Batch, file: &FoundFile, done: &AtomicU64) -> Result<()> {
        let (input, marks) = (Input::new(SsTable::open(&file.path)?, &batch.target)?, self.state.marks(&file.identity));
        if marks.exists() {
            done.fetch_add(file.size, Relaxed);
            return Ok(());
        }
        let draft = marks.with_extension(uuid::Uuid::new_v4().to_string());
        let mut out = BufWriter::new(File::create(&draft)?);
        input
            .check(&mut out, &|bytes| _ = done.fetch_add(bytes, Relaxed))
            .inspect_err(|_| _ = fs::remove_file(&draft))?;
        out.into_inner()?.sync_data()?;
        Ok(fs::rename(draft, marks)?)
    }
}
