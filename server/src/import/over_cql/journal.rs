//! The progress of each token range of each table, in memory and in a file that lets an import resume.
//!
//! The workers share one mutex, which is not held while the file is written.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::table_spec::TableSpec;
use crate::import::state_file;

const VERSION: u32 = 1;
const RANGES: usize = 32;
const WIDTH: u64 = (u64::MAX / RANGES as u64) + 1;

/// The next thing to do with a range.
#[derive(Clone, Copy, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Stage {
    Copy,
    Check,
    Done,
}

/// One range of one table, by their indexes.
#[derive(Clone, Copy)]
pub struct Job {
    pub table: usize,
    range: usize,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
struct Mark {
    stage: Stage,
    /// How many of the range's tokens the stage is done with.
    passed: u64,
    /// The rows under those tokens, or those that the last stage counted.
    rows: u64,
}

#[derive(Deserialize, Serialize)]
struct State {
    version: u32,
    /// The name of the cluster that is read.
    cluster: String,
    /// By the name of a table and its id in Terrace.
    tables: BTreeMap<String, [Mark; RANGES]>,
}

pub struct Journal<'a> {
    path: Option<&'a Path>,
    keys: Vec<String>,
    state: Mutex<State>,
}

impl Job {
    pub fn tokens(self) -> RangeInclusive<i64> {
        self.first_token()..=self.first_token().wrapping_add_unsigned(WIDTH - 1)
    }

    fn first_token(self) -> i64 {
        i64::MIN.wrapping_add_unsigned(self.range as u64 * WIDTH)
    }
}

impl<'a> Journal<'a> {
    /// Resumes from the file, if there is one. A table that is not in it starts at the stage `first`.
    pub fn open(path: Option<&'a Path>, cluster: &str, tables: &[TableSpec], first: Stage) -> Result<Self> {
        let earlier =
            path.map(|path| read(path, cluster).with_context(|| format!("cannot resume from {}", path.display())));
        let fresh = || State { version: VERSION, cluster: cluster.to_owned(), tables: BTreeMap::new() };
        let mut state = earlier.transpose()?.flatten().unwrap_or_else(fresh);
        let keys: Vec<_> = tables.iter().map(|table| format!("{} {}", table.name, table.id)).collect();
        for key in &keys {
            state.tables.entry(key.clone()).or_insert([Mark { stage: first, passed: 0, rows: 0 }; RANGES]);
        }
        let journal = Self { path, keys, state: state.into() };
        journal.save()?;
        Ok(journal)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn marks(&self) -> Vec<(Job, Mark)> {
        let state = self.state();
        let tables = self.keys.iter().map(|key| state.tables[key]).enumerate();
        tables.flat_map(|(table, marks)| (0..RANGES).map(move |range| (Job { table, range }, marks[range]))).collect()
    }

    fn edit<T>(&self, job: Job, edit: impl FnOnce(&mut Mark) -> T) -> T {
        edit(&mut self.state().tables.get_mut(&self.keys[job.table]).expect("every table has marks")[job.range])
    }

    /// The ranges that are at a stage.
    pub fn jobs(&self, stage: Stage) -> Vec<Job> {
        self.marks().into_iter().filter(|(_, mark)| mark.stage == stage).map(|(job, _)| job).collect()
    }

    /// The tokens of a range that are left in its current stage, and the count of rows so far.
    pub fn resume(&self, job: Job) -> (RangeInclusive<i64>, u64) {
        let (Mark { passed, rows, .. }, first) = (self.edit(job, |mark| *mark), job.first_token());
        let tokens = first.wrapping_add_unsigned(passed.min(WIDTH - 1))..=first.wrapping_add_unsigned(WIDTH - 1);
        (tokens, if passed == 0 { 0 } else { rows })
    }

    /// Records that the range is done up to `token`, with `rows` rows so far.
    pub fn advance(&self, job: Job, token: i64, rows: u64) {
        self.edit(job, |mark| (mark.passed, mark.rows) = (token.abs_diff(job.first_token()), rows));
    }

    pub fn enter(&self, job: Job, stage: Stage, rows: u64) {
        self.edit(job, |mark| *mark = Mark { stage, passed: 0, rows });
    }

    /// The share of all tokens that is past a stage.
    pub fn share(&self, stage: Stage) -> f64 {
        let share = |(_, mark): &(Job, Mark)| match mark.stage == stage {
            true => mark.passed as f64 / WIDTH as f64,
            false => f64::from(mark.stage > stage),
        };
        let marks = self.marks();
        marks.iter().map(share).sum::<f64>() / marks.len().max(1) as f64
    }

    pub fn rows(&self, table: usize) -> u64 {
        self.state().tables[&self.keys[table]].iter().map(|mark| mark.rows).sum()
    }

    pub fn save(&self) -> Result<()> {
        self.path.map_or(Ok(()), |path| state_file::write(path, &*self.state()))
    }

    pub fn remove(&self) -> Result<()> {
        self.path
            .map_or(Ok(()), |path| fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display())))
    }
}

fn read(path: &Path, cluster: &str) -> Result<Option<State>> {
    let Some(state) = state_file::read::<State>(path)? else { return Ok(None) };
    ensure!(state.version == VERSION, "it has version {}; remove it to start again", state.version);
    ensure!(state.cluster == cluster, "it is of an import from {:?}; remove it, or see --state", state.cluster);
    eprintln!("resuming from {}", path.display());
    Ok(Some(state))
}
