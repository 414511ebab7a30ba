//! Checks the files of a database that is not open, and changes none of them.

use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;

use crate::catalogue::Catalogue;
use crate::env::{Dir, Env};
use crate::error::{AtPath, Error, Result};
use crate::format::{CATALOGUE, COMMIT_LOG, Format, SSTABLE};
use crate::manifest::{MANIFEST_NAME, Manifest, TableEntry};
use crate::metrics::Metrics;
use crate::model::{LogPosition, Namespace, Token};
use crate::options::Options;
use crate::record::Record;
use crate::segmented_log::{self, DamagedSegment, LogFiles};
use crate::sstable::{self, FileId, IndexCache, SsTableContext};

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
    pub context: SsTableContext,
    pub catalogue: CheckedLog,
    pub log: CheckedLog,
    /// The damaged SSTables, each with the index of its table in the manifest.
    pub sstables: Vec<(usize, FileId)>,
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
        let context = SsTableContext {
            dir,
            fast_dir: manifest.lock_fast_dir(&Options { write_back_size: 0, ..options.clone() }, env)?,
            next_file: manifest.next_file.into(),
            catalogue: Catalogue::open(files(&Env::in_memory(), &options.catalogue_dir, CATALOGUE)?, None)?,
            pages: Arc::new(IndexCache::new(0)),
            metrics: Arc::new(Metrics::register()),
        };

        let mut report = Report { files: 1, ..Report::default() };
        let needed = manifest.catalogue_start.map(|start| start..start);
        let catalogue = report.check_log(catalogue, needed, |record| context.catalogue.adopt(record), |_| None)?;
        let needed = manifest.log_start.map(|start| start..start.max(manifest.reached().next()));
        let mut is_clustered =
            needed.is_some() && manifest.tables.iter().any(|table| table.id.namespace() != Namespace::NONE);
        let decodes = |record: &[u8]| {
            is_clustered |= Record::external_bytes(record).is_some();
            Record::decode(record).is_some()
        };
        let log = report.check_log(log, needed, decodes, |lost| Some(Loss::Writes(lost)))?;
        let mut sstables = Vec::new();
        for (index, table) in manifest.tables.iter().enumerate() {
            for &id in &table.sstables {
                if !report.check_sstable(&context, table, id, catalogue.has_all_records())? {
                    sstables.push((index, id));
                }
            }
        }
        Ok(Self { manifest, context, catalogue, log, sstables, is_clustered, report })
    }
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
        context: &SsTableContext,
        table: &TableEntry,
        id: FileId,
        has_all_sets: bool,
    ) -> Result<bool> {
        let findings = sstable::scrub(context, (table.id, id), has_all_sets, &mut |_, _, _| Ok(()))?;
        let (is_whole, loss) = (findings.is_empty(), |tokens| Loss::Rows { table: table.options.name.clone(), tokens });
        self.files += 1;
        let damage =
            |(problem, tokens): sstable::Finding| Damage { problem, lost: tokens.map(loss).into_iter().collect() };
        self.damage.extend(findings.into_iter().map(damage));
        Ok(is_whole)
    }
}
