//! Walks an input, with keys in Terrace's form. It fails where they are out of order.

use terrace_cql::restrictions::keys::{ClusteringKey, partition_value};
use terrace_storage::{Deletion, PartitionKey, Span, Token};

use crate::cells;
use crate::error::{Problem, Step};
use crate::input::Input;
use crate::marks::{self, Marks};
use crate::sstable::{Entry, Reader, RowVisitor};

pub(crate) struct Cursor<'a> {
    pub input: &'a Input<'a>,
    reader: Reader<'a>,
    /// The current partition's key, where it starts in the file, and its tombstone.
    pub key: PartitionKey,
    pub start: u64,
    pub deletion: Option<Deletion>,
    /// The current entry. For a bound, the key is the first that is beyond it.
    pub entry: Entry,
    pub clustering: ClusteringKey,
    /// Whether the partition has had an entry.
    has_begun: bool,
    pub is_at_end: bool,
}

impl<'a> Cursor<'a> {
    /// A cursor before the first partition.
    pub fn new(input: &'a Input<'a>, read_size: u64) -> Self {
        Self {
            input,
            reader: Reader::new(&input.sstable, read_size),
            key: PartitionKey::before(Token::MIN),
            start: 0,
            deletion: None,
            entry: Entry::End,
            clustering: ClusteringKey::default(),
            has_begun: true,
            is_at_end: false,
        }
    }

    /// Goes to the start of the first partition that is not before `key`. It never goes back.
    pub fn seek(&mut self, key: &PartitionKey, marks: &Marks) -> Step<()> {
        // What is near is found sooner without the marks.
        let mut consult_at = Some(if self.start == 0 { 0 } else { self.start + marks::SPACING });
        while !self.is_at_end && (self.key < *key || self.key.bytes().is_empty()) {
            if consult_at.take_if(|at| self.start >= *at).is_some() {
                let start = marks.before(key.token())?;
                if start > self.reader.position() {
                    self.reader.seek(start)?;
                    (self.entry, self.has_begun) = (Entry::End, true);
                }
            }
            self.next_partition()?;
        }
        Ok(())
    }

    /// Skips what is left of this partition. Returns whether there is another.
    pub fn next_partition(&mut self) -> Step<bool> {
        if self.entry != Entry::End || !self.has_begun {
            while self.reader.entry()? != Entry::End {}
        }
        (self.start, self.entry, self.has_begun) = (self.reader.position(), Entry::End, false);
        let Some((bytes, deletion)) = self.reader.partition()? else {
            self.is_at_end = true;
            return Ok(false);
        };
        let (key, table) = (PartitionKey::new(bytes), self.input.table);
        if key <= self.key || bytes.is_empty() {
            return Err(Problem::damaged("its partitions are out of order"));
        }
        for (position, column) in table.partition_key().iter().enumerate() {
            let value = partition_value(table, bytes, position);
            let value = value.ok_or_else(|| Problem::Mismatch("it has another partition key".into()))?;
            cells::check_value(column, &column.ty, value)?;
        }
        (self.key, self.deletion) = (key, deletion);
        Ok(true)
    }

    /// Not to be called after [`Entry::End`].
    pub fn next_entry(&mut self) -> Step<Entry> {
        let (entry, has_begun) = (self.reader.entry()?, std::mem::replace(&mut self.has_begun, true));
        if entry != Entry::End {
            let (next, was_row) = (self.clustering_of(entry)?, !matches!(self.entry, Entry::Bound { .. }));
            if has_begun && (next.key < self.clustering.key || was_row && next.key == self.clustering.key) {
                return Err(Problem::damaged("its rows are out of order"));
            }
            self.clustering = next;
        }
        self.entry = entry;
        Ok(entry)
    }

    /// Decodes the current entry, if it is a row.
    pub fn visit_row(&self, visitor: &mut impl RowVisitor) -> Step<()> {
        match self.entry {
            Entry::Row | Entry::StaticRow => self.reader.visit_row(self.entry, visitor),
            _ => Ok(()),
        }
    }

    fn clustering_of(&self, entry: Entry) -> Step<ClusteringKey> {
        let (table, has_nulls) = (self.input.table, self.reader.has_nulls);
        let values: Vec<_> = self.reader.values().collect();
        if values.len() > table.clustering().len() || has_nulls && (values.is_empty() || !table.is_compact()) {
            return Err(Problem::Unsupported("it has rows that only Thrift can read".into()));
        }
        table.clustering().iter().zip(&values).try_for_each(|(it, value)| cells::check_value(it, &it.ty, value))?;
        let mut clustering = ClusteringKey::of_any(table, &values);
        match entry {
            Entry::Bound { is_after: true, .. } => clustering.key.push(if has_nulls { 0x00 } else { 0xFF }),
            Entry::Bound { .. } if values.is_empty() => clustering.key.extend_from_slice(Span::BODY.start),
            _ => {}
        }
        Ok(clustering)
    }
}
