//! A shortcut for the commonest merge: a few versions of one row, in which nothing is deleted, expires or has a path.
//!
//! That is each read of a row that was recently updated. The result is that of the full merge, byte for byte.

use super::{Cell, Marker, Partition, RowHead, Span, Timestamp};
use crate::codec::{Put, Reader};

/// Sorts after every column.
const END: u64 = u64::MAX;

/// Appends what `inputs` make together, if they are plain. Otherwise it leaves `out` as it was.
#[inline]
pub(super) fn merge(inputs: &[Partition<'_>], span: Span<'_>, out: &mut Vec<u8>) -> bool {
    let start = out.len();
    let done = match inputs {
        [a, b] => merge_rows([a, b], span, out),
        [a, b, c] => merge_rows([a, b, c], span, out),
        _ => None,
    };
    done.ok_or_else(|| out.truncate(start)).is_ok()
}

fn merge_rows<const N: usize>(inputs: [&Partition<'_>; N], span: Span<'_>, out: &mut Vec<u8>) -> Option<()> {
    let (mut head, mut versions) = (None::<RowHead<'_>>, [Version::default(); N]);
    for (input, version) in inputs.into_iter().zip(&mut versions) {
        let row = input.lone_row().filter(|row| row.stamp.expiry.is_none() && row.head.deletion.is_none())?;
        let head = head.get_or_insert(row.head);
        (head.clustering == row.clustering()).then_some(())?;
        head.absorb(&row.head);
        (version.rest, version.base) = (Reader::new(row.cells), row.stamp.timestamp);
        version.advance()?;
    }
    let head = head.filter(|head| span.is_all() || span.contains(head.clustering))?;

    let mut winner = take_winner(&mut versions)?;
    let first = (winner.column != END).then_some(Marker { timestamp: winner.timestamp, expiry: None });
    let stamp = head.marker.or(first)?;
    out.push(0);
    head.encode(stamp, out);
    while winner.column != END {
        let difference = winner.timestamp.wrapping_sub(stamp.timestamp);
        out.put_varint(winner.column << 1 | u64::from(difference != 0));
        if difference != 0 {
            out.push(Cell::OWN_TIMESTAMP);
            out.put_signed(difference);
        }
        out.put_bytes(winner.value);
        winner = take_winner(&mut versions)?;
    }
    Some(())
}

/// The winning cell of the least column, which every version then moves past.
#[inline(always)]
fn take_winner<'a>(versions: &mut [Version<'a>]) -> Option<PlainCell<'a>> {
    let column = versions.iter().map(|version| version.cell.column).min()?;
    let mut winner = PlainCell { column, timestamp: Timestamp::MIN, value: &[] };
    for version in versions.iter_mut().filter(|version| column != END && version.cell.column == column) {
        let rival = version.cell;
        if rival.timestamp > winner.timestamp || rival.timestamp == winner.timestamp && rival.value > winner.value {
            winner = rival;
        }
        version.advance()?;
    }
    Some(winner)
}

#[derive(Clone, Copy, Default)]
struct PlainCell<'a> {
    column: u64,
    timestamp: Timestamp,
    value: &'a [u8],
}

/// One version of the row, and the cell of it that is next.
#[derive(Clone, Copy, Default)]
struct Version<'a> {
    cell: PlainCell<'a>,
    rest: Reader<'a>,
    /// The row's timestamp.
    base: Timestamp,
}

impl Version<'_> {
    /// `None` if the next cell is not plain.
    #[inline(always)]
    fn advance(&mut self) -> Option<()> {
        let Some(tag) = self.rest.varint() else {
            self.cell.column = END;
            return Some(());
        };
        let mut timestamp = self.base;
        if tag & 1 != 0 {
            (self.rest.u8()? == Cell::OWN_TIMESTAMP).then_some(())?;
            timestamp = timestamp.wrapping_add(self.rest.signed()?);
        }
        self.cell = PlainCell { column: u64::from((tag >> 1) as u32), timestamp, value: self.rest.bytes()? };
        Some(())
    }
}
