//! Opens the cursors for a query, and has the device fetch what they need from several files at once.
//!
//! The reads themselves are made one after another. Before them the operating system is asked to read ahead, in
//! rounds: all the filters, then all the index pages, then all the data blocks.

use std::sync::Arc;

use smallvec::SmallVec;

use super::file_cursor::FileCursor;
use super::index::Target;
use super::run::reaching;
use super::{Purpose, ReadOptions, Run, RunCursor, SsTable};
use crate::cursor::{Cursor, WantedRange};
use crate::diagnostics::{Count, Profile};
use crate::error::Result;
use crate::model::{PartitionKey, Span};

/// A partition in no more runs than this is read from all, whatever their bounds. The cache then gets it whole.
const FEW_RUNS: usize = 2;

/// A cursor on one partition, for each run that may hold it.
pub(crate) fn find<'a>(
    runs: &'a [Arc<Run>],
    key: &PartitionKey,
    want: WantedRange<'_>,
    options: ReadOptions<'a>,
) -> Result<Vec<Box<dyn Cursor + 'a>>> {
    let (purpose, mut cursors) = (options.purpose, Vec::new());
    for run in runs {
        let sstables = run.touching(key.as_ref());
        if !sstables.iter().all(|sstable| sstable.file.is_known_to_lack(key.as_ref())) {
            cursors.push(Box::new(RunCursor::on(sstables, run.totals.newest, key, options)));
        }
    }
    if cursors.len() > FEW_RUNS && have_disjoint_bounds(&cursors, want) && are_many_holders(&cursors, key, purpose)? {
        cursors.iter_mut().for_each(|cursor| cursor.skip_by_bounds());
    }
    Profile::count(Count::SsTables, cursors.len());
    if purpose == Purpose::Query && cursors.len() > 1 {
        let mut sources = SmallVec::<[_; 16]>::new();
        let wanted = || cursors.iter().filter_map(|cursor| cursor.source_of(key, want));
        wanted().for_each(|sstable| sstable.file.read_filter_ahead(key.as_ref()));
        for sstable in wanted() {
            sources.extend(sstable.file.may_hold(key.as_ref(), purpose)?.then_some(sstable));
        }
        read_ahead(&sources, Target::of(key.as_ref(), want))?;
    }
    Ok(cursors.into_iter().map(|cursor| cursor as _).collect())
}

/// A cursor for each run, on its first partition at or after `from`.
pub(crate) fn seek<'a>(
    runs: &'a [Arc<Run>],
    from: &PartitionKey,
    options: ReadOptions<'a>,
) -> Result<Vec<Box<dyn Cursor + 'a>>> {
    Profile::count(Count::SsTables, runs.len());
    if options.purpose == Purpose::Query {
        let firsts = runs.iter().filter_map(|run| reaching(&run.sstables, from.as_ref()).first());
        let sources: SmallVec<[_; 16]> = firsts.filter(|it| it.range.start.token() <= from.token()).collect();
        read_ahead(&sources, Target::start_of(from.as_ref()))?;
    }
    let seek = |run: &'a Arc<Run>| RunCursor::seek(&run.sstables, run.totals.newest, from, options);
    runs.iter().map(|run| Ok(Box::new(seek(run)?) as _)).collect()
}

fn read_ahead(sources: &[&SsTable], target: Target<'_>) -> Result<()> {
    if sources.len() < 2 {
        return Ok(());
    }
    for SsTable { file, .. } in sources {
        file.read_page_ahead(&*file.open(Purpose::Query)?, target);
    }
    sources.iter().try_for_each(|sstable| FileCursor::read_block_ahead(&sstable.file, target, Purpose::Query))
}

/// Whether the clustering bounds of the files and the wanted range have no row in common. If they have, going by the
/// bounds would save few reads, and have those made one after another.
fn have_disjoint_bounds(cursors: &[Box<RunCursor<'_>>], want: WantedRange<'_>) -> bool {
    let sstables = || cursors.iter().flat_map(|cursor| cursor.sstables());
    let common = sstables().fold(want.span, |common, it| common.intersect(it.stats().clustering.span()));
    let wants_head = want.span.contains(Span::HEAD.start);
    common.is_empty() && !(wants_head && sstables().all(|sstable| sstable.stats().has_head_rows))
}

fn are_many_holders(cursors: &[Box<RunCursor<'_>>], key: &PartitionKey, purpose: Purpose) -> Result<bool> {
    let mut holders = 0;
    for cursor in cursors {
        holders +=
            usize::from(cursor.sstables().len() > 1 || cursor.sstables()[0].file.may_hold(key.as_ref(), purpose)?);
        if holders > FEW_RUNS {
            return Ok(true);
        }
    }
    Ok(false)
}
