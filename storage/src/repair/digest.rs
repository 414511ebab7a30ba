//! A checksum of what a read could see of a tree, by which replicas are compared.
//!
//! It covers only live rows and cells, so it does not depend on how far each replica has flushed, compacted or purged.

use std::ops::RangeInclusive;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::command::TableOptions;
use crate::cursor::MergingCursor;
use crate::error::Result;
use crate::flush::Flusher;
use crate::model::{Expiry, PartitionKey, Row, Seconds, Span, Token};
use crate::request::RowSelection;
use crate::sstable::{self, Purpose, ReadOptions, Run};

/// Rows are merged about this many at a time.
const ROWS_PER_PIECE: usize = 256;

/// The checksum of the rows within `tokens` that are live at `now`; `None` if there are none.
pub(crate) fn digest(
    flusher: &Flusher,
    (runs, options): (&[Arc<Run>], &TableOptions),
    tokens: &RangeInclusive<Token>,
    now: Seconds,
) -> Result<Option<u128>> {
    let memory = flusher.writer.read_memory.for_background();
    let (first, reading) = (PartitionKey::before(*tokens.start()), ReadOptions::new(Purpose::Maintenance, &memory));
    let mut merger = MergingCursor::new(sstable::seek(runs, &first, reading)?, &memory);
    let (mut hasher, mut bytes, mut has_rows) = (Xxh3::new(), Vec::new(), false);
    while let Some(key) = merger.key().filter(|key| key.token() <= *tokens.end()).cloned() {
        let mut rest = Some(Span::ALL.into());
        while let Some(range) = rest {
            flusher.health.check_open()?;
            let slice = RowSelection { range, ..RowSelection::default() };
            let piece = merger.gather(&slice, ROWS_PER_PIECE, Span::ALL)?;
            let (partition, span) = (piece.partition.view(), slice.range.span());
            for row in partition.head().filter(|_| span.start.is_empty()).into_iter().chain(partition.rows(span)) {
                if hash_contents(&row, options, now, &mut hasher) {
                    bytes.clear();
                    [key.bytes(), row.clustering()].into_iter().for_each(|part| put_sized(&mut bytes, part));
                    hasher.update(&bytes);
                    has_rows = true;
                }
            }
            merger.forget_returned();
            rest = piece.rest;
        }
        merger.advance()?;
    }
    Ok(has_rows.then(|| hasher.digest128()))
}

/// Returns whether the row has anything live.
fn hash_contents(row: &Row<'_>, options: &TableOptions, now: Seconds, hasher: &mut Xxh3) -> bool {
    let end = |expiry: Option<Expiry>| expiry.map_or(0, |expiry| expiry.at);
    let marker = row.marker().filter(|marker| marker.is_live(now));
    marker.inspect(|it| hasher.update([it.timestamp, end(it.expiry)].map(i64::to_le_bytes).as_flattened()));
    let mut is_live = marker.is_some();
    for cell in row.live_cells(now) {
        if options.dropped_columns.get(&cell.column).is_none_or(|&dropped| cell.timestamp > dropped) {
            let lengths = [cell.path, cell.value].map(|part| part.len() as i64);
            let numbers = [cell.column.0.into(), cell.timestamp, end(cell.expiry()), lengths[0], lengths[1]];
            [numbers.map(i64::to_le_bytes).as_flattened(), cell.path, cell.value]
                .iter()
                .for_each(|it| hasher.update(it));
            is_live = true;
        }
    }
    is_live
}

fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u64).to_le_bytes());
    out.extend(bytes);
}
