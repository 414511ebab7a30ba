//! The schema catalogue: the sets of columns that rows have, each under a small id.
//!
//! A row in an SSTable stores the id in place of its column list. The catalogue is a [`Log`] of entries with an index
//! in memory, and is synced before the manifest names an SSTable that uses a new id.
//!
//! ```text
//! entry = table:varint id:varint count:varint column:varint*
//! ```
//!
//! An SSTable holds on to the sets that it uses, so reads never come here, and a set that only the catalogue holds
//! is unused. Ids count from 1 within each table.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::codec::{Put, Reader};
use crate::error::{Error, Result};
use crate::model::{ColumnId, LogPosition, TableId};
use crate::segmented_log::{Frame, Log, LogFiles};

/// A table with more sets than this gains nothing from further ones; its rows carry a bitmap instead.
const MAX_SETS_PER_TABLE: usize = 4096;
/// A list of no more sets than this is not worth sharing.
const FEW_SETS: usize = 64;
/// The log is rewritten once it has this many more unused entries than used ones.
const SLACK: u64 = 256;
const SEGMENT_SIZE: u64 = 4 << 20;

/// Names a set of columns within its table. Never zero.
pub(crate) type SetId = u32;

/// A sorted set of columns.
#[derive(Debug)]
pub(crate) struct ColumnSet {
    pub id: SetId,
    pub columns: Box<[ColumnId]>,
}

/// A list of set ids, as runs of consecutive ones: the first and the last of each.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SetIds(Box<[(SetId, SetId)]>);

/// Sets that stay in the catalogue for as long as this is held.
pub(crate) type PinnedSets = Arc<Vec<Arc<ColumnSet>>>;

pub(crate) struct Catalogue(Mutex<Inner>);

struct Inner {
    log: Log,
    /// The first record that is still needed.
    start: LogPosition,
    tables: BTreeMap<TableId, Sets>,
    /// The number of sets in `tables`.
    len: usize,
    /// Entries that are not in the log yet.
    unwritten: Frame,
}

#[derive(Default)]
struct Sets {
    by_id: BTreeMap<SetId, Arc<ColumnSet>>,
    by_columns: HashMap<Box<[ColumnId]>, SetId>,
    last_id: SetId,
    /// The list that was pinned last. The SSTables of a table tend to have the same one, and share it.
    last_pinned: (SetIds, Weak<Vec<Arc<ColumnSet>>>),
}

impl Sets {
    fn insert(&mut self, set: ColumnSet) -> Arc<ColumnSet> {
        let set = Arc::new(set);
        if let Some(replaced) = self.by_id.insert(set.id, set.clone()) {
            self.by_columns.remove(&replaced.columns);
        }
        self.by_columns.insert(set.columns.clone(), set.id);
        self.last_id = self.last_id.max(set.id);
        set
    }
}

impl Catalogue {
    /// Reads the catalogue from the position that the manifest recorded.
    pub fn open(files: LogFiles, start: Option<LogPosition>) -> Result<Self> {
        let mut tables = BTreeMap::<TableId, Sets>::new();
        let log =
            Log::open(files, SEGMENT_SIZE, None, start, &mut |_, record| Ok(adopt(&mut tables, record).is_some()))?;
        let start = start.unwrap_or(LogPosition(1));
        let len = tables.values().map(|sets| sets.by_id.len()).sum();
        Ok(Self(Mutex::new(Inner { log, start, tables, len, unwritten: Frame::with_capacity(0) })))
    }

    /// The sets with these ids, in their order. `None` if one is missing.
    pub fn pin(&self, table: TableId, ids: &SetIds) -> Option<PinnedSets> {
        let mut inner = self.0.lock();
        let Some(sets) = inner.tables.get_mut(&table) else { return ids.0.is_empty().then(Arc::default) };
        if let Some(shared) = sets.last_pinned.1.upgrade().filter(|_| sets.last_pinned.0 == *ids) {
            return Some(shared);
        }
        let pinned = Arc::new(ids.iter().map(|id| sets.by_id.get(&id).cloned()).collect::<Option<_>>()?);
        sets.last_pinned = (ids.clone(), Arc::downgrade(&pinned));
        Some(pinned)
    }

    /// The sets for a new SSTable to pin. If it has `used` most of a table's many sets it takes them all, so that
    /// thousands of SSTables can share one list.
    pub fn sets_to_pin(&self, table: TableId, used: &[Arc<ColumnSet>]) -> Vec<Arc<ColumnSet>> {
        let all = (used.len() > FEW_SETS).then(|| self.sets_of(table));
        all.filter(|all| all.len() <= 2 * used.len()).unwrap_or_else(|| used.to_vec())
    }

    /// The tables that have sets.
    pub fn tables(&self) -> Vec<TableId> {
        self.0.lock().tables.keys().copied().collect()
    }

    /// All the sets of a table, in the order of their ids.
    pub fn sets_of(&self, table: TableId) -> Vec<Arc<ColumnSet>> {
        self.0.lock().tables.get(&table).map_or_else(Vec::new, |sets| sets.by_id.values().cloned().collect())
    }

    /// The sets of a table, encoded as records for another catalogue.
    pub fn entries_of(&self, table: TableId) -> Vec<Vec<u8>> {
        self.sets_of(table).iter().map(|set| encode(table, set)).collect()
    }

    /// Takes in a record of another catalogue, and logs it. Returns whether it decodes.
    pub fn enter(&self, record: &[u8]) -> bool {
        let inner = &mut *self.0.lock();
        inner.unwritten.push(&[record]);
        inner.adopt(record)
    }

    /// Takes in a record of another catalogue, without logging it. Returns whether it decodes.
    pub fn adopt(&self, record: &[u8]) -> bool {
        self.0.lock().adopt(record)
    }

    /// The entry for these columns, made if need be. `None` if the table has too many.
    pub fn intern(&self, table: TableId, columns: &[ColumnId]) -> Option<Arc<ColumnSet>> {
        self.intern_up_to(table, columns, MAX_SETS_PER_TABLE)
    }

    /// Like [`Catalogue::intern`], for an SSTable that was written elsewhere and cannot do without the entry.
    pub fn intern_foreign(&self, table: TableId, columns: &[ColumnId]) -> Option<Arc<ColumnSet>> {
        self.intern_up_to(table, columns, usize::MAX)
    }

    fn intern_up_to(&self, table: TableId, columns: &[ColumnId], limit: usize) -> Option<Arc<ColumnSet>> {
        let inner = &mut *self.0.lock();
        let sets = inner.tables.entry(table).or_default();
        if let Some(id) = sets.by_columns.get(columns) {
            return sets.by_id.get(id).cloned();
        }
        if sets.by_id.len() >= limit {
            return None;
        }
        let set = ColumnSet { id: sets.last_id.checked_add(1)?, columns: columns.into() };
        inner.unwritten.push(&[&encode(table, &set)]);
        inner.len += 1;
        Some(sets.insert(set))
    }

    /// Makes every entry durable. Returns the position for the manifest to record.
    pub fn sync(&self) -> Result<LogPosition> {
        let inner = &mut *self.0.lock();
        inner.log.make_room(&inner.unwritten)?;
        let unwritten = std::mem::replace(&mut inner.unwritten, Frame::with_capacity(0));
        inner.log.append(unwritten)?;
        inner.log.sync()?;
        inner.log.prove_synced()?;
        Ok(inner.start)
    }

    /// Forgets the unused sets of these tables, once a manifest that records `start` is durable. If the log is mostly
    /// unused, its live entries are written anew; the next manifest frees the old ones.
    pub fn reclaim(&self, start: LogPosition, tables: impl IntoIterator<Item = TableId>) -> Result<()> {
        let inner = &mut *self.0.lock();
        inner.log.trim(start);
        for table in tables {
            let Some(sets) = inner.tables.get_mut(&table) else { continue };
            inner.len -= sets.by_id.extract_if(.., |_, set| Arc::strong_count(set) == 1).count();
            sets.by_columns.retain(|_, id| sets.by_id.contains_key(id));
            if sets.by_id.is_empty() {
                inner.tables.remove(&table);
            }
        }

        if inner.log.next_position().0 - inner.start.0 > 2 * inner.len as u64 + SLACK {
            match inner.log.start_segment() {
                Err(Error::Full(_)) => return Ok(()),
                started => started?,
            }
            inner.start = inner.log.next_position();
            inner.unwritten = Frame::with_capacity(0);
            for (&table, sets) in &inner.tables {
                sets.by_id.values().for_each(|set| inner.unwritten.push(&[&encode(table, set)]));
            }
        }
        Ok(())
    }

    /// How many sets the catalogue holds.
    pub fn len(&self) -> usize {
        self.0.lock().len
    }
}

impl Inner {
    fn adopt(&mut self, record: &[u8]) -> bool {
        adopt(&mut self.tables, record).map(|added| self.len += added).is_some()
    }
}

impl SetIds {
    pub fn of(ids: impl IntoIterator<Item = SetId>) -> Self {
        let mut runs = Vec::<(SetId, SetId)>::new();
        for id in ids {
            match runs.last_mut() {
                Some((_, last)) if last.checked_add(1) == Some(id) => *last = id,
                _ => runs.push((id, id)),
            }
        }
        Self(runs.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = SetId> {
        self.0.iter().flat_map(|&(first, last)| first..=last)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.0.len() as u64);
        self.0.iter().flat_map(|&(first, last)| [first, last - first]).for_each(|field| out.put_varint(field.into()));
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let run = |reader: &mut Reader<'_>| {
            let first: SetId = reader.number()?;
            Some((first, first.checked_add(reader.number()?)?))
        };
        reader.list(run).map(Self)
    }
}

impl ColumnSet {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.id.into());
        out.put_varint(self.columns.len() as u64);
        self.columns.iter().for_each(|column| out.put_varint(column.0.into()));
    }
}

/// Returns how many sets that has added: none if it has replaced one.
fn adopt(tables: &mut BTreeMap<TableId, Sets>, record: &[u8]) -> Option<usize> {
    let (table, set) = decode_entry(record)?;
    let sets = tables.entry(table).or_default();
    let before = sets.by_id.len();
    sets.insert(set);
    Some(sets.by_id.len() - before)
}

pub(crate) fn encode(table: TableId, set: &ColumnSet) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_varint(table.0);
    set.encode(&mut out);
    out
}

/// Reads one of [`Catalogue::entries_of`].
pub(crate) fn decode_entry(record: &[u8]) -> Option<(TableId, ColumnSet)> {
    let mut reader = Reader::new(record);
    let (table, id) = (TableId(reader.varint()?), reader.number()?);
    let columns = reader.list(|reader| reader.number().map(ColumnId))?;
    reader.is_empty().then_some((table, ColumnSet { id, columns }))
}
