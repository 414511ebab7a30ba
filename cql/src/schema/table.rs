//! A table and its columns.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use terrace_storage::{ColumnId, TableId};
use uuid::Uuid;

use super::{Index, TableOptions, View};
use crate::syntax::ast::Order;
use crate::types::Type;
use crate::{Result, invalid};

/// A table, or a materialized view.
#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    /// The table's id in storage, which no other table ever has. Storage does not know a virtual table.
    pub id: TableId,
    /// The id that clients see.
    pub uuid: Uuid,
    /// The table's keyspace.
    pub keyspace: String,
    /// The table's name.
    pub name: String,
    /// Whether this is a system table, whose rows are made when they are read.
    pub is_virtual: bool,
    /// Whether the table's columns, or a user-defined type in them, have changed since it was created.
    pub is_altered: bool,
    /// The options after `WITH`.
    pub options: TableOptions,
    /// The table's indexes, by name.
    pub indexes: Vec<Index>,
    /// Every column that was ever dropped, by name, even if it was added again.
    pub dropped_columns: Vec<DroppedColumn>,
    pub(crate) view: Option<View>,
    /// `COMPACT STORAGE`.
    pub(crate) is_compact: bool,
    pub(crate) masks: BTreeMap<ColumnId, Mask>,
    /// Changes whenever rows have come as files, and so are in no archived log.
    pub(crate) last_load: Option<Uuid>,
    /// In the order of `SELECT *`.
    columns: Vec<Column>,
    /// Where the clustering, the static and the regular columns start in `columns`.
    starts: [usize; 3],
    /// Positions in `columns`, in the order of their names.
    by_name: Vec<usize>,
}

/// A column.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// The column's id in storage. No column of another name ever has it in this table, but by `RENAME`.
    pub id: ColumnId,
    /// The column's name.
    pub name: String,
    /// The column's type.
    pub ty: Type,
    /// Whether the column is a key, static or regular column.
    pub kind: ColumnKind,
    /// The column's place in the partition key or the clustering key; 0 for other columns.
    pub position: usize,
    /// How a clustering column sorts; ascending for other columns.
    pub order: Order,
    /// When the column was last dropped, if it has been added again since. Cells up to this timestamp do not exist.
    pub dropped_at: Option<i64>,
}

/// The role of a column in its table, in the order in which `SELECT *` lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnKind {
    /// Part of the partition key.
    PartitionKey,
    /// Part of the clustering key.
    Clustering,
    /// One value for the whole partition.
    Static,
    /// One value for each row.
    Regular,
}

/// A column that was dropped. If it is added again it gets its id back, and with it any cells newer than the drop.
#[derive(Clone, Debug, PartialEq)]
pub struct DroppedColumn {
    /// The id that the column had.
    pub id: ColumnId,
    /// The column's name.
    pub name: String,
    /// The column's type, with user-defined types spelled out as tuples.
    pub ty: Type,
    /// Static or regular.
    pub kind: ColumnKind,
    /// The timestamp of the drop, in microseconds.
    pub dropped_at: i64,
}

/// `MASKED WITH`: a native function, and its arguments after the column's value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mask {
    pub function: String,
    pub arguments: Vec<Option<Vec<u8>>>,
}

impl ColumnKind {
    /// The kind as `system_schema.columns` spells it.
    pub fn name(self) -> &'static str {
        match self {
            ColumnKind::PartitionKey => "partition_key",
            ColumnKind::Clustering => "clustering",
            ColumnKind::Static => "static",
            ColumnKind::Regular => "regular",
        }
    }
}

impl Column {
    /// A column that was never dropped, at position 0 and ascending.
    pub fn new(id: ColumnId, name: &str, ty: Type, kind: ColumnKind) -> Column {
        Column { id, name: name.to_owned(), ty, kind, position: 0, order: Order::Ascending, dropped_at: None }
    }

    /// Whether the column is in the partition key or the clustering key.
    pub fn is_primary_key(&self) -> bool {
        self.kind <= ColumnKind::Clustering
    }

    /// Whether the column is a clustering column that sorts downwards.
    pub fn is_descending(&self) -> bool {
        self.order == Order::Descending
    }
}

impl Table {
    /// The ids of the table's trees in storage. There is one, which its indexes are attached to.
    pub fn stored_ids(&self) -> impl Iterator<Item = TableId> {
        std::iter::once(self.id)
    }

    /// A stored table with default options and no indexes. The columns may come in any order.
    pub fn new(id: TableId, uuid: Uuid, keyspace: &str, name: &str, columns: Vec<Column>) -> Table {
        let mut table = Table {
            id,
            uuid,
            keyspace: keyspace.to_owned(),
            name: name.to_owned(),
            is_virtual: false,
            is_altered: false,
            options: TableOptions::default(),
            indexes: Vec::new(),
            dropped_columns: Vec::new(),
            view: None,
            is_compact: false,
            masks: BTreeMap::new(),
            last_load: None,
            columns,
            starts: [0; 3],
            by_name: Vec::new(),
        };
        table.edit_columns(|_| ());
        table
    }

    /// What makes the table a materialized view, if it is one.
    pub fn view(&self) -> Option<&View> {
        self.view.as_ref()
    }

    /// Names the last restore or import that gave the table rows as files. No archived log has those rows.
    pub fn last_load(&self) -> Option<Uuid> {
        self.last_load
    }

    /// Whether the table has `COMPACT STORAGE`.
    pub fn is_compact(&self) -> bool {
        self.is_compact
    }

    /// Whether the table has `COMPACT STORAGE` and clustering columns. A row may then leave out the last of those.
    pub(crate) fn is_dense(&self) -> bool {
        self.is_compact && !self.clustering().is_empty()
    }

    /// The columns that Cassandra adds to a compact table, which the schema tables list and no statement can name.
    /// Without clustering columns: a clustering column and a value. With them: a value, unless the table has one.
    pub(crate) fn hidden_columns(&self) -> Vec<Column> {
        let hidden = |stem: &str, first, ty, kind| {
            let numbered = (first..).map(|number| if number == 0 { stem.into() } else { format!("{stem}{number}") });
            let name = numbered.into_iter().find(|name| self.find_column(name).is_none()).unwrap_or_default();
            Column::new(self.next_column_id(), &name, ty, kind)
        };
        let value =
            || hidden("value", 0, if self.is_counter() { Type::Counter } else { Type::Blob }, ColumnKind::Regular);
        match (self.is_compact, self.is_dense()) {
            (true, false) => vec![hidden("column", 1, Type::Text, ColumnKind::Clustering), value()],
            (true, true) if self.regular_columns().is_empty() => vec![value()],
            _ => Vec::new(),
        }
    }

    /// Changes the columns, and puts them in order again.
    pub fn edit_columns<T>(&mut self, edit: impl FnOnce(&mut Vec<Column>) -> T) -> T {
        let result = edit(&mut self.columns);
        self.columns = in_select_order(std::mem::take(&mut self.columns));
        self.by_name = (0..self.columns.len()).collect();
        self.by_name.sort_by_key(|&at| &self.columns[at].name);
        self.starts = [ColumnKind::Clustering, ColumnKind::Static, ColumnKind::Regular]
            .map(|kind| self.columns.partition_point(|column| column.kind < kind));
        result
    }

    /// Every column, in the order of `SELECT *`: the primary key, then the static and the regular ones by name.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The columns of the partition key, in order.
    pub fn partition_key(&self) -> &[Column] {
        &self.columns[..self.starts[0]]
    }

    /// The clustering columns, in order.
    pub fn clustering(&self) -> &[Column] {
        &self.columns[self.starts[0]..self.starts[1]]
    }

    /// The partition key, then the clustering columns.
    pub fn primary_key(&self) -> &[Column] {
        &self.columns[..self.starts[1]]
    }

    /// The static columns, by name.
    pub fn static_columns(&self) -> &[Column] {
        &self.columns[self.starts[1]..self.starts[2]]
    }

    /// The regular columns, by name.
    pub fn regular_columns(&self) -> &[Column] {
        &self.columns[self.starts[2]..]
    }

    /// The column with this name, if there is one.
    pub fn find_column(&self, name: &str) -> Option<&Column> {
        self.find_position(name).map(|at| &self.columns[at])
    }

    /// The column with this name.
    pub fn column(&self, name: &str) -> Result<&Column> {
        self.position(name).map(|at| &self.columns[at])
    }

    /// Where the column with this name is among [`Table::columns`].
    pub fn position(&self, name: &str) -> Result<usize> {
        self.find_position(name)
            .ok_or_else(|| invalid!("Undefined column name {name} in table {}.{}", self.keyspace, self.name))
    }

    fn find_position(&self, name: &str) -> Option<usize> {
        let found = self.by_name.binary_search_by(|&at| self.columns[at].name.as_str().cmp(name));
        found.ok().map(|nth| self.by_name[nth])
    }

    /// The column with this id, unless it is dropped. This searches every column.
    pub fn column_by_id(&self, id: ColumnId) -> Option<&Column> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// An id that no column of this table has ever had.
    pub fn next_column_id(&self) -> ColumnId {
        let ids =
            self.columns.iter().map(|column| column.id).chain(self.dropped_columns.iter().map(|column| column.id));
        ids.max().map_or(ColumnId(0), |id| ColumnId(id.0 + 1))
    }

    /// Whether the columns outside the primary key are counters: either all are, or none.
    pub fn is_counter(&self) -> bool {
        let live = self.columns.last().filter(|column| !column.is_primary_key()).map(|column| &column.ty);
        live.or(self.dropped_columns.first().map(|column| &column.ty)) == Some(&Type::Counter)
    }
}

/// By kind, then by position or name.
///
/// Names outside ASCII go where Cassandra has them. It sorts the columns that have a cell for each element apart from
/// the others, with such names first in each list, and then merges the two lists by signed bytes.
fn in_select_order(mut columns: Vec<Column>) -> Vec<Column> {
    let starts_in_ascii = |column: &Column| column.name.starts_with(|c: char| c.is_ascii());
    columns.sort_by_cached_key(|c| (c.kind, c.position, c.ty.is_multi_cell(), starts_in_ascii(c), c.name.clone()));
    let signed = |column: &Column| (column.kind, column.name.bytes().map(u8::cast_signed).collect::<Vec<_>>());
    let (complex, simple): (Vec<_>, Vec<_>) =
        columns.into_iter().partition(|c| c.ty.is_multi_cell() && starts_in_ascii(c));
    let (mut complex, mut merged) = (complex.into_iter().peekable(), Vec::new());
    for column in simple {
        merged.extend(std::iter::from_fn(|| complex.next_if(|other| signed(other) < signed(&column))));
        merged.push(column);
    }
    merged.extend(complex);
    merged
}
