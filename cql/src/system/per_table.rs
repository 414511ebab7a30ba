//! The system tables that have a partition for each keyspace, and in it rows for each table.
//!
//! Their rows are generated one table at a time. So a read costs in proportion to the tables that it reaches.

use std::ops::Bound;
use std::sync::Arc;

use terrace_storage::{ClusteringRange, PartitionBuf, Span};

use super::builder::TableBuilder;
use super::{node, schema_tables};
use crate::Result;
use crate::context::Context;
use crate::keys::ClusteringKey;
use crate::schema::{Keyspace, KeyspaceKind, Schema, Table};
use crate::types::ordered;

/// Adds the rows that describe one table.
type Fill = fn(&mut TableBuilder<'_>, &Table, &Context<'_>) -> Result<()>;

/// One such system table, at one version of the schema.
pub(crate) struct PerTable<'a> {
    table: &'a Table,
    fill: Fill,
    schema: Arc<Schema>,
    cx: &'a Context<'a>,
}

impl<'a> PerTable<'a> {
    /// `None` if `table` is of another kind.
    pub fn of(table: &'a Table, cx: &'a Context<'a>) -> Option<Self> {
        let fill: Fill = match (table.keyspace.as_str(), table.name.as_str()) {
            ("system_schema", "tables") => |builder, table, _| schema_tables::table(builder, table),
            ("system_schema" | "system_virtual_schema", "columns") => {
                |builder, table, _| schema_tables::columns(builder, table)
            }
            ("system_schema", "dropped_columns") => |builder, table, _| schema_tables::dropped_columns(builder, table),
            ("system_schema", "views") => |builder, table, cx| schema_tables::view(builder, table, &cx.schema()),
            ("system_schema", "column_masks") => |builder, table, _| schema_tables::column_masks(builder, table),
            ("system", "built_views") => node::built_view,
            ("system_schema", "indexes") => |builder, table, _| schema_tables::indexes(builder, table),
            ("system_virtual_schema", "tables") => |builder, table, _| schema_tables::virtual_table(builder, table),
            ("system", "size_estimates") => |builder, table, cx| node::estimates(builder, table, &[&[]], cx),
            ("system", "table_estimates") => {
                |builder, table, cx| node::estimates(builder, table, &[&["local_primary"], &["primary"]], cx)
            }
            _ => return None,
        };
        Some(Self { table, fill, schema: cx.schema(), cx })
    }

    /// The keys of the partitions, some of which may have no rows.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.schema.keyspaces.keys().map(String::as_bytes).filter(|key| self.keyspace(key).is_some())
    }

    /// The rows of a partition in pieces, in order, for each table that may have some in `span`.
    pub fn pieces(&self, key: &[u8], span: Span<'_>, reversed: bool) -> impl Iterator<Item = Result<PartitionBuf>> {
        let (first, last) = ordered::ascii_bounds(span.start, span.end);
        let keyspace = self.keyspace(key).filter(|_| *first <= *last);
        let mut tables =
            keyspace.map(|it| it.tables.range::<str, _>((Bound::Included(first), Bound::Included(&*last))));
        let tables = std::iter::from_fn(move || match reversed {
            true => tables.as_mut()?.next_back(),
            false => tables.as_mut()?.next(),
        });
        tables.filter_map(move |(_, table)| self.piece(table, span).transpose())
    }

    fn piece(&self, described: &Table, span: Span<'_>) -> Result<Option<PartitionBuf>> {
        let rows = ClusteringRange::prefix(&ClusteringKey::new(self.table, &[&described.name])?.key);
        if rows.span().intersect(span).is_empty() {
            return Ok(None);
        }
        let mut builder = TableBuilder::new(self.table, self.cx.now_micros, &|_| true);
        (self.fill)(&mut builder, described, self.cx)?;
        Ok(builder.finish().pop().map(|(_, partition)| partition))
    }

    fn keyspace(&self, key: &[u8]) -> Option<&Keyspace> {
        let keyspace = self.schema.keyspaces.get(str::from_utf8(key).ok()?)?;
        ((keyspace.kind == KeyspaceKind::Virtual) == (self.table.keyspace == "system_virtual_schema"))
            .then_some(keyspace)
    }
}
