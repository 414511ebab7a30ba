//! Makes a damaged database usable again, at the price of what cannot be read. Only ever on request.
//!
//! A damaged file is replaced by all that can be read of it, and kept beside it under a name that ends in `.damaged`.
//! If salvage is cut short, it can be run again.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::verify::{CheckedLog, Inspection, Report, offline_context};
use crate::catalogue::Catalogue;
use crate::command::TableOptions;
use crate::env::{Access, Dir, Env};
use crate::error::{AtPath, Error, Result};
use crate::model::{Clustering, ClusteringRange, Partition, PartitionKey, Span, TableId};
use crate::options::Options;
use crate::segmented_log::LogFiles;
use crate::sstable::{
    self, Compression, FileId, Listing, Source, SsTableContext, SsTableFile, SsTableWriter, WriteOptions,
};

const SUFFIX: &str = "damaged";

/// Does what [`verify`](crate::verify) does, and then replaces each damaged file. The SSD tier will start empty, since
/// it may hold rows that are now lost.
pub fn salvage(options: &Options, env: &Env) -> Result<Report> {
    env.fs.list(&options.data_dir).at(&options.data_dir)?;
    let mut inspection = Inspection::of(options, env)?;
    if restore_set_aside(&inspection)? {
        drop(inspection);
        inspection = Inspection::of(options, env)?;
    }
    let Inspection { mut manifest, context, catalogue, log, mut sstables, is_clustered, mut report } = inspection;
    if report.damage.is_empty() {
        return Ok(report);
    } else if is_clustered {
        let why = "this is a node of a cluster, which would go on to answer without the rows that it lost";
        return Err(Error::Refused(format!("{why}; replace it with an empty node, or restore a snapshot")));
    }
    for log in [&catalogue, &log] {
        log.damaged.iter().try_for_each(|segment| segment.check_gap(&log.files))?;
    }
    manifest.positions.cache = None;
    manifest.write(&context.dir)?;

    // The catalogue is repaired only after the SSTables that depended on what it lost have left the manifest.
    if !catalogue.has_all_records() {
        for (table, lost) in sstables.extract_if(.., |(table, file)| file.open(&context, *table).is_err()) {
            report.set_aside.extend(move_aside(&context, lost.id())?);
            manifest.tables.entry(table).or_default().replace_file(lost.id().number, None);
        }
        manifest.write(&context.dir)?;
    }
    let catalogue = repair(catalogue, &mut report)?;
    // The log's directory stays locked until the end.
    let _log = repair(log, &mut report)?;

    let catalogue = Catalogue::open(catalogue, manifest.positions.catalogue_start)?;
    let next_file = manifest.positions.next_file.max(context.dir.numbers()?.last().map_or(0, |last| last + 1));
    let context = offline_context((context.dir.clone(), context.fast_dir.clone()), next_file, catalogue, env);
    for (table, old) in sstables {
        let entry = manifest.tables.entry(table).or_default();
        let new = rewrite(&context, (table, &entry.options), &old, options.block_size)?;
        new.iter().for_each(|new| new.set_listing(Listing::InDoubt));
        entry.replace_file(old.id().number, new.as_ref().map(|new| &new.info));
        manifest.positions.next_file = context.next_file.load(Relaxed);
        context.dir.sync()?;
        context.catalogue.sync()?;
        // Before the manifest lets go of it, or a start would remove it as a leftover.
        report.set_aside.extend(move_aside(&context, old.id())?);
        manifest.write(&context.dir)?;
    }
    Ok(report)
}

fn aside_name(dir: &Dir, number: u64) -> String {
    format!("{}.{SUFFIX}", dir.name_of(number))
}

/// Puts back an SSTable that an earlier salvage moved aside and did not get to replace. Returns whether there was one.
fn restore_set_aside(Inspection { context, sstables, .. }: &Inspection) -> Result<bool> {
    let mut was_any = false;
    for id in sstables.iter().map(|(_, file)| file.id()) {
        let (dir, name) = (context.dir_of(id.is_fast), context.dir.name_of(id.number));
        if dir.open_named(&name, Access::Buffered)?.is_none()
            && let Some(file) = dir.open_named(&aside_name(dir, id.number), Access::Buffered)?
        {
            dir.publish(file, &name)?;
            was_any = true;
        }
    }
    Ok(was_any)
}

/// `None` if the file is missing.
fn move_aside(context: &SsTableContext, id: FileId) -> Result<Option<PathBuf>> {
    let dir = context.dir_of(id.is_fast);
    let Some(file) = dir.open_named(&dir.name_of(id.number), Access::Buffered)? else { return Ok(None) };
    Ok(Some(dir.publish(file, &aside_name(dir, id.number))?.path().to_owned()))
}

/// A repaired segment has the name of the old one, so that is copied first, to a name that no earlier copy has.
fn repair(CheckedLog { files, damaged }: CheckedLog, report: &mut Report) -> Result<LogFiles> {
    let dir = &files.dir;
    for segment in damaged {
        if let Some(old) = dir.open_named(&dir.name_of(segment.number), Access::Buffered)? {
            let mut name = aside_name(dir, segment.number);
            while dir.open_named(&name, Access::Buffered)?.is_some() {
                name = format!("{name}.{SUFFIX}");
            }
            report.set_aside.push(dir.replace(&name, &old.read_all()?)?.path().to_owned());
        }
        segment.repair(&files)?;
    }
    Ok(files)
}

/// Writes what can be read of `old` to a new file, unless that is nothing.
fn rewrite(
    context: &Arc<SsTableContext>,
    table: (TableId, &TableOptions),
    old: &Source,
    block_size: usize,
) -> Result<Option<Arc<SsTableFile>>> {
    let options = WriteOptions {
        block_size,
        compression: Compression::Small,
        bits_per_key: 10,
        is_fast: false,
        is_compaction: false,
    };
    let mut filler = GapFiller { writer: SsTableWriter::create(context, table, options)?, open: None };
    sstable::scrub(context, (table.0, old), true, &mut |key, span, piece| filler.add(key, span, piece))?;
    filler.close()?;
    filler.writer.finish()
}

/// Puts empty pieces in place of those that a wide partition has lost, as its pieces must tile it.
struct GapFiller<'a> {
    writer: SsTableWriter<'a>,
    /// A partition that is not finished, and where its last piece ends.
    open: Option<(PartitionKey, Clustering)>,
}

impl GapFiller<'_> {
    fn add(&mut self, key: &PartitionKey, span: Span<'_>, piece: Partition<'_>) -> Result<()> {
        let reached = self.open.take_if(|(open, _)| open == key).map(|(_, end)| end).unwrap_or_default();
        self.close()?;
        if *reached < *span.start {
            self.writer.add(key, Span { start: &reached, end: span.start }, Partition::default())?;
        }
        self.open = (span.end != Span::ALL.end).then(|| (key.clone(), span.end.into()));
        // A piece that covers one row alone may be one of several fragments.
        match ClusteringRange::of_row(span.start).span() == span {
            true => self.writer.add_fragment(key, span, piece),
            false => self.writer.add(key, span, piece),
        }
    }

    fn close(&mut self) -> Result<()> {
        let Some((key, reached)) = self.open.take() else { return Ok(()) };
        self.writer.add(&key, Span { start: &reached, ..Span::ALL }, Partition::default())
    }
}
