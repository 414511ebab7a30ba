//! Matches the columns of an SSTable to those of a table, and checks all of its rows.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use terrace_cql::schema::{Column, Table};
use terrace_cql::types::Type;
use terrace_storage::{Deletion, Life, Marker, Timestamp};

use crate::cursor::Cursor;
use crate::error::{Problem, Result, Step};
use crate::marks::MarkWriter;
use crate::sstable::{Entry, HeaderColumn, RawCell, RowVisitor, Shape, SsTable, StoredType};
use crate::{cells, counter};

const CHECK_READ_SIZE: u64 = 1 << 20;

/// The table that SSTables go to.
pub struct Target {
    /// The table in Terrace.
    pub table: Arc<Table>,
    /// The columns that were dropped in Cassandra, and when. Those that the table knows of need not be here.
    pub dropped: BTreeMap<String, Timestamp>,
}

/// An SSTable that fits a table.
pub struct Input<'t> {
    pub(crate) sstable: SsTable,
    pub(crate) table: &'t Table,
    /// For each of the file's columns.
    pub(crate) columns: Vec<Mapping<'t>>,
}

/// What becomes of the cells of one of a file's columns.
#[derive(Clone, Copy)]
pub(crate) enum Mapping<'t> {
    /// Those that are newer than any drop go to this column.
    Column {
        column: &'t Column,
        shape: Shape,
        dropped_at: Option<Timestamp>,
    },
    /// The column in which a compact table with only a key notes that a row exists.
    Marker,
    Dropped,
}

impl<'t> Input<'t> {
    /// Fails if the SSTable has another key than the table, or a column that the table lacks or has with another type.
    pub fn new(mut sstable: SsTable, target: &'t Target) -> Result<Self> {
        let (header, table) = (&mut sstable.header, &*target.table);
        let columns = check_key(&header.key, &header.clustering, table).and_then(|()| {
            let (static_count, columns) = (header.static_count, header.columns.iter_mut().enumerate());
            columns.map(|(place, column)| mapping(column, place < static_count, target)).collect::<Step<_>>()
        });
        Ok(Self { columns: columns.map_err(|problem| problem.of(sstable.path()))?, sstable, table })
    }

    /// The SSTable.
    pub fn sstable(&self) -> &SsTable {
        &self.sstable
    }

    /// Reads everything, and writes the [`Marks`](crate::Marks). `advance` is told of the bytes that have been read.
    pub fn check(&self, marks: &mut dyn Write, advance: &dyn Fn(u64)) -> Result<()> {
        self.check_all(MarkWriter::new(marks), advance).map_err(|problem| problem.of(self.sstable.path()))
    }

    fn check_all(&self, mut marks: MarkWriter<'_>, advance: &dyn Fn(u64)) -> Step<()> {
        let (mut cursor, mut reported) = (Cursor::new(self, CHECK_READ_SIZE), 0);
        while cursor.next_partition()? {
            if marks.add(cursor.key.token(), cursor.start)? {
                advance(cursor.start - std::mem::replace(&mut reported, cursor.start));
            }
            while cursor.next_entry()? != Entry::End {
                cursor.visit_row(&mut Validator(&self.columns))?;
            }
        }
        advance(self.sstable.size() - reported);
        Ok(())
    }
}

fn check_key(key: &StoredType, clustering: &[StoredType], table: &Table) -> Step<()> {
    let fits = |stored: &StoredType, column: &Column| {
        stored.is_reversed == column.is_descending() && is_same_type(stored, &column.ty)
    };
    let has_key = match table.partition_key() {
        [only] => is_same_type(key, &only.ty),
        _ => key.class.starts_with("CompositeType("),
    };
    // Cassandra gives a compact table without clustering columns a hidden one.
    let has_clustering = clustering.len() == table.clustering().len() || is_static_compact(table);
    match has_key && has_clustering && clustering.iter().zip(table.clustering()).all(|(stored, it)| fits(stored, it)) {
        true => Ok(()),
        false => Err(Problem::Mismatch("it has another primary key".into())),
    }
}

fn is_static_compact(table: &Table) -> bool {
    table.is_compact() && table.clustering().is_empty()
}

/// Compares the outermost classes, and leaves the rest to the check of each value. `ALTER ... TYPE` used to allow the others.
fn is_same_type(stored: &StoredType, ty: &Type) -> bool {
    let own = StoredType::parse(&ty.class_name()).map(|it| it.class).unwrap_or_default();
    let [stored, own] = [&stored.class, &own].map(|class| class.split('(').next().unwrap_or_default());
    stored == own
        || matches!(
            (stored, own),
            (_, "BytesType")
                | ("AsciiType", "UTF8Type")
                | ("TimeUUIDType", "UUIDType")
                | ("DateType" | "LongType", "TimestampType")
                | ("Int32Type" | "LongType", "IntegerType")
                | ("TupleType", "UserType")
        )
}

fn mapping<'t>(stored: &mut HeaderColumn, is_static: bool, Target { table, dropped }: &'t Target) -> Step<Mapping<'t>> {
    let (name, stored) = (&stored.name, &mut stored.ty);
    let known_drop = table.dropped_columns.iter().find(|it| it.name == *name).map(|it| it.dropped_at);
    let dropped_at = dropped.get(name).copied().max(known_drop);
    let Some(column) = table.find_column(name).filter(|column| !column.is_primary_key()) else {
        return match dropped_at {
            Some(_) => Ok(Mapping::Dropped),
            None if table.is_compact() && stored.class == "EmptyType" => Ok(Mapping::Marker),
            None if is_static_compact(table) && !is_static => Ok(Mapping::Dropped),
            None => Err(Problem::Mismatch(format!("it has the column {name:?}, which the table lacks"))),
        };
    };
    // Cassandra 3.0 does not say that a user type is frozen, since all are.
    if stored.shape == Shape::Fields && !column.ty.is_multi_cell() {
        stored.shape = Shape::Single;
    }
    let is_in_place = is_static == (table.static_columns().contains(column) || is_static_compact(table));
    let has_shape = stored.shape.has_paths() == column.ty.is_multi_cell()
        && (stored.shape == Shape::Counter) == (column.ty == Type::Counter);
    match (is_in_place && has_shape && is_same_type(stored, &column.ty), dropped_at) {
        (true, _) => Ok(Mapping::Column { column, shape: stored.shape, dropped_at }),
        // It has been added again, as another column.
        (false, Some(_)) => Ok(Mapping::Dropped),
        (false, None) => Err(Problem::Mismatch(format!("its column {name:?} is of another type or kind"))),
    }
}

struct Validator<'a>(&'a [Mapping<'a>]);

impl RowVisitor for Validator<'_> {
    fn head(&mut self, _: Option<Marker>, _: Option<Deletion>) {}

    fn column_deletion(&mut self, _: usize, _: Deletion) {}

    fn cell(&mut self, column: usize, cell: RawCell<'_>) -> Step<()> {
        let Mapping::Column { column, shape, dropped_at } = self.0[column] else { return Ok(()) };
        if Some(cell.timestamp) <= dropped_at {
            return Ok(());
        }
        let value_type = cells::check_path(column, cell.path)?;
        match value_type.filter(|_| !matches!(cell.life, Life::Deleted(_))) {
            Some(_) if shape == Shape::Counter => counter::shards(cell.value).map(drop),
            Some(ty) => cells::check_value(column, ty, cell.value),
            None => Ok(()),
        }
    }
}
