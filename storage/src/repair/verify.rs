//! Checks the files of a database that is not open, and changes none of them.

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;

use crate::catalogue::Catalogue;
use crate::env::{Dir, Env};
use crate::error::{AtPath, Error, Result};
use crate::format::{CATALOGUE, COMMIT_LOG, Format, SSTABLE};
use crate::io_scheduler::IoScheduler;
use crate::manifest::{MANIFEST_NAME, Manifest};
use crate::metrics::Metrics;
use crate::model::{LogPosition, Namespace, TableId, Token};
use crate::options::Options;
use crate::record::Record;
use crate::segmented_log::{self, DamagedSegment, LogFiles};
use crate::sstable::{self, IndexCache, Source, SsTableContext};

/// Enough to hold the summary of the file that is being checked.
const OFFLINE_INDEX_CACHE: usize = 16 << 20;

/// What [`verify`] or [`salvage`](crate::salvage) found.
#[derive(Debug, Default)]
pub struct Report {
    /// How many files were checked.
    pub files: usize,
    /// All that is wrong with them.
    pub damage: Vec<Damage>,
    /// Where salvage has put the damaged files.
    pub set_aside: Vec<PathBuf>,
}

/// One thing that is wrong with a file.
#[derive(Debug)]
pub struct Damage {
    /// The file, and what is wrong with it.
    pub problem: Error,
    /// What cannot be read because of it; perhaps nothing.
    pub lost: Vec<Loss>,
}

/// Something that salvage cannot keep.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loss {
    /// What one SSTable held of a table's partitions: values, and deletions too.
    Rows {
        /// The table's name.
        table: String,
        /// The tokens of the partitions lie within these.
        tokens: RangeInclusive<Token>,
    },
    /// The writes at these positions of the commit log, to any table. An end of `u64::MAX` is not known.
    Writes(Range<u64>),
}

/// Reads every byte that the database in the directories of `options` depends on. Damage is reported; an error means
/// that the check could not be made, as when the manifest itself is lost or a server has the directories open.
pub fn verify(options: &Options, env: &Env) -> Result<Report> {
    // Taking a lock would create a directory that is missing.
    for dir in [&options.data_dir, &options.log_dir, &options.catalogue_dir] {
        env.fs.list(dir).at(dir)?;
    }
    Ok(Inspection::of(options, env)?.report)
}

/// The state of a database's files, which stay locked for as long as it is held.
pub(crate) struct Inspection {
    pub manifest: Manifest,
    /// The catalogue in this is a copy in memory.
    pub context: Arc<SsTableContext>,
    pub catalogue: CheckedLog,
    pub log: CheckedLog,
    /// The damaged SSTables, each with its table.
    pub sstables: Vec<(TableId, Source)>,
    /// Whether these are the files of a cluster's node. Those restored from its snapshot are not.
    pub is_clustered: bool,
    pub report: Report,
}

/// The commit log or the catalogue, and what is wrong with it.
pub(crate) struct CheckedLog {
    pub files: LogFiles,
    pub damaged: Vec<DamagedSegment>,
}

impl CheckedLog {
    pub fn has_all_records(&self) -> bool {
        self.damaged.iter().all(|segment| segment.lost.is_empty())
    }
}

impl Inspection {
    pub fn of(options: &Options, env: &Env) -> Result<Self> {
        let dir = Dir::lock(&env.fs, &options.data_dir, SSTABLE.extension)?;
        let missing = || Error::corrupt(&options.data_dir.join(MANIFEST_NAME), "it is missing");
        let manifest = Manifest::read(&dir)?.ok_or_else(missing)?;
        let files = |env: &Env, path, format: Format| {
            Result::<_>::Ok(LogFiles {
                dir: Dir::lock(&env.fs, path, format.extension)?,
                format,
                owner: manifest.database,
            })
        };
        let (log, catalogue) =
            (files(env, &options.log_dir, COMMIT_LOG)?, files(env, &options.catalogue_dir, CATALOGUE)?);
        let fast_dir = manifest.lock_fast_dir(&Options { write_back_size: 0, ..options.clone() }, env)?;
        let copy = Catalogue::open(files(&Env::in_memory(), &options.catalogue_dir, CATALOGUE)?, None)?;
        let context = offline_context((dir, fast_dir), manifest.positions.next_file, copy, env);

        let mut report = Report { files: 1, ..Report::default() };
        let needed = manifest.positions.catalogue_start.map(|start| start..start);
        let catalogue = report.check_log(catalogue, needed, |record| context.catalogue.adopt(record), |_| None)?;
        let needed = manifest.positions.log_start.map(|start| start..start.max(manifest.reached().next()));
        let mut is_clustered =
            needed.is_some() && manifest.tables.keys().any(|table| table.namespace() != Namespace::NONE);
        let decodes = |record: &[u8]| {
            is_clustered |= Record::external_bytes(record).is_some();
            Record::decode(record).is_some()
        };
        let log = report.check_log(log, needed, decodes, |lost| Some(Loss::Writes(lost)))?;
        let mut sstables = Vec::new();
        for (&id, table) in &manifest.tables {
            for file in table.files() {
                if !report.check_sstable(&context, (id, &file), &table.options.name, catalogue.has_all_records())? {
                    sstables.push((id, file));
                }
            }
        }
        Ok(Self { manifest, context, catalogue, log, sstables, is_clustered, report })
    }
}

/// A context with no SSD, in which nothing waits.
pub(super) fn offline_context(
    (dir, fast_dir): (Dir, Option<Dir>),
    next_file: u64,
    catalogue: Catalogue,
    env: &Env,
) -> Arc<SsTableContext> {
    let metrics = Arc::new(Metrics::register());
    Arc::new(SsTableContext {
        dir,
        fast_dir,
        next_file: next_file.into(),
        catalogue,
        block_cache: Arc::default(),
        index_cache: IndexCache::new(OFFLINE_INDEX_CACHE),
        index_copies: Default::default(),
        io: IoScheduler::new(false, Arc::default(), metrics.clone()),
        files: Default::default(),
        env: env.clone(),
        metrics,
    })
}

impl Report {
    /// Nothing is `needed` of the logs of a database whose creation was cut short.
    fn check_log(
        &mut self,
        files: LogFiles,
        needed: Option<Range<LogPosition>>,
        mut decodes: impl FnMut(&[u8]) -> bool,
        loss: fn(Range<u64>) -> Option<Loss>,
    ) -> Result<CheckedLog> {
        let Some(needed) = needed else { return Ok(CheckedLog { files, damaged: Vec::new() }) };
        let (segments, damaged) = segmented_log::scrub(&files, needed, &mut decodes)?;
        self.files += segments;
        self.damage.extend(damaged.iter().map(|segment| Damage {
            problem: segment.problem.clone(),
            lost: segment.lost.iter().cloned().filter_map(loss).collect(),
        }));
        Ok(CheckedLog { files, damaged })
    }

    /// Returns whether the file is whole.
    fn check_sstable(
        &mut self,
        context: &Arc<SsTableContext>,
        file: (TableId, &Source),
        name: &str,
        has_all_sets: bool,
    ) -> Result<bool> {
        let findings = sstable::scrub(context, file, has_all_sets, &mut |_, _, _| Ok(()))?;
        let (is_whole, loss) = (findings.is_empty(), |tokens| Loss::Rows { table: name.to_owned(), tokens });
        self.files += 1;
        let damage =
            |(problem, tokens): sstable::Finding| Damage { problem, lost: tokens.map(loss).into_iter().collect() };
        self.damage.extend(findings.into_iter().map(damage));
        Ok(is_whole)
    }
}
