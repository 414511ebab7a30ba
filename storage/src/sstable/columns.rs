//! How a row in an SSTable names its columns: by a catalogue id or, failing that, by id 0 and a bitmap.
//!
//! ```text
//! bitmap = first column:varint bits:bytes
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use crate::catalogue::{Catalogue, ColumnSet};
use crate::codec::{Put, Reader};
use crate::command::TableOptions;
use crate::model::{ColumnId, TableId};

/// Names the columns of one SSTable's rows, and remembers the sets used.
pub(super) struct ColumnSetEncoder<'a> {
    catalogue: &'a Catalogue,
    table: TableId,
    options: &'a TableOptions,
    /// Each set, and what its names would take in a row.
    used: Vec<(Arc<ColumnSet>, usize)>,
    by_columns: HashMap<Box<[ColumnId]>, usize>,
    /// Most rows are like the one before.
    last: usize,
}

impl<'a> ColumnSetEncoder<'a> {
    pub fn new(catalogue: &'a Catalogue, table: TableId, options: &'a TableOptions) -> Self {
        Self { catalogue, table, options, used: Vec::new(), by_columns: HashMap::new(), last: 0 }
    }

    /// Returns the id of a row's columns, after writing their bitmap if that is 0; and how many bytes fewer the two
    /// take, with the id as a varint, than a length and a name for each column.
    pub fn name(&mut self, columns: &[ColumnId], out: &mut Vec<u8>) -> (u32, i64) {
        let start = out.len();
        let (id, named) = match self.find(columns) {
            Some(index) => {
                self.last = index;
                (self.used[index].0.id, self.used[index].1)
            }
            None => {
                encode_bitmap(columns, out);
                (0, self.named_size(columns))
            }
        };
        (id, named as i64 - i64::from(id.max(1).ilog2() / 7 + 1) - (out.len() - start) as i64)
    }

    fn find(&mut self, columns: &[ColumnId]) -> Option<usize> {
        if self.used.get(self.last).is_some_and(|(set, _)| *set.columns == *columns) {
            return Some(self.last);
        }
        if let Some(&index) = self.by_columns.get(columns) {
            return Some(index);
        }
        self.used.push((self.catalogue.intern(self.table, columns)?, self.named_size(columns)));
        self.by_columns.insert(columns.into(), self.used.len() - 1);
        Some(self.used.len() - 1)
    }

    fn named_size(&self, columns: &[ColumnId]) -> usize {
        let name_length = |column| usize::from(self.options.name_lengths.get(column).copied().unwrap_or_default());
        1 + columns.iter().map(|column| 1 + name_length(column)).sum::<usize>()
    }

    /// The sets used, in the order of their ids.
    pub fn sets(&self) -> Vec<Arc<ColumnSet>> {
        let mut sets: Vec<_> = self.used.iter().map(|(set, _)| set.clone()).collect();
        sets.sort_by_key(|set| set.id);
        sets
    }
}

fn encode_bitmap(columns: &[ColumnId], out: &mut Vec<u8>) {
    let first = columns.first().map_or(0, |column| column.0);
    let mut bitmap = Vec::new();
    for bit in columns.iter().map(|column| (column.0 - first) as usize) {
        bitmap.resize(bit / 8 + 1, 0);
        bitmap[bit / 8] |= 1 << (bit % 8);
    }
    out.put_varint(first.into());
    out.put_bytes(&bitmap);
}

/// The columns that `id` names: one of `sets`, or the next bitmap, which is unpacked into `scratch`.
#[inline]
pub(super) fn resolve<'a>(
    id: u32,
    reader: &mut Reader<'_>,
    sets: &'a [Arc<ColumnSet>],
    scratch: &'a mut Vec<ColumnId>,
) -> Option<&'a [ColumnId]> {
    if id != 0 {
        return Some(&sets[sets.binary_search_by_key(&id, |set| set.id).ok()?].columns);
    }
    let (first, bitmap) = (reader.number::<u32>()?, reader.bytes()?);
    scratch.clear();
    for bit in (0..bitmap.len() * 8).filter(|bit| bitmap[bit / 8] & 1 << (bit % 8) != 0) {
        scratch.push(ColumnId(first.checked_add(bit.try_into().ok()?)?));
    }
    Some(scratch)
}
