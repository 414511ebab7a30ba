//! The options of a SASI index, and the columns that it can be on. As in Cassandra, unknown options are kept and ignored.

use crate::schema::{ColumnKind, Index, Table};
use crate::text_search::{Analyzer, Mode};
use crate::{Result, misconfigured};

pub(super) fn check(index: &Index, table: &Table) -> Result<()> {
    let (column, options) = (index.column_of(table), &index.options);
    let (name, ty, mode) = (&column.name, &column.ty, Mode::of(options)?);
    Analyzer::of(options)?;
    let problem = if ty.is_multi_cell() {
        "it is not frozen"
    } else if column.kind == ColumnKind::PartitionKey {
        "it is in the partition key"
    } else if !ty.is_text() && options.get("analyzer_class").is_some_and(|class| Analyzer::needs_text(class)) {
        "the analyzer is for text"
    } else if mode == Mode::Sparse && (ty.is_text() || Analyzer::is_named_in(options)) {
        "the mode SPARSE takes neither text nor an analyzer"
    } else {
        return Ok(());
    };
    Err(misconfigured!("{name}, of type {ty}, cannot have this SASI index: {problem}"))
}
