//! `CREATE INDEX` and `DROP INDEX`. Storage builds an index once its definition is in the schema.

use terrace_storage::TableId;

use super::options::Reader;
use super::rules::{check_index_name, is_plain, present};
use super::{sai, sasi};
use crate::schema::{Column, ColumnKind, Index, IndexKind, IndexTarget, Keyspace, OptionMap, Table};
use crate::syntax::ast::{CreateIndex, IndexedPart};
use crate::types::Type;
use crate::{Result, ensure, invalid, misconfigured};

/// The name by which `USING` asks for a plain secondary index.
const LEGACY_CLASS: &str = "legacy_local_table";
const SAI_CLASS: &str = "org.apache.cassandra.index.sai.StorageAttachedIndex";
const SASI_CLASS: &str = "org.apache.cassandra.index.sasi.SASIIndex";

pub(super) fn create(keyspace: &mut Keyspace, id: TableId, statement: &CreateIndex, guarded: bool) -> Result<()> {
    let options = options_of(statement)?;
    let table = keyspace.table(&statement.table.name)?;
    let name = statement.name.as_ref().map(|name| &name.name);
    if let Some(name) = name.filter(|name| keyspace.index(name).is_some()) {
        return present("index", name, guarded);
    }
    ensure!(!table.is_counter(), "a table of counters cannot be indexed");
    ensure!(table.view().is_none(), "a view cannot be indexed");
    ensure!(!table.is_dense(), "a table with COMPACT STORAGE and clustering columns cannot be indexed");
    let [(column, part)] = statement.targets.as_slice() else {
        return Err(invalid!("an index is on exactly one column; create one for each"));
    };
    let column = table.column(column)?;
    let target = target_of(table, column, *part)?;
    let name = name.cloned().unwrap_or_else(|| unused_name(keyspace, table, column));
    let index = Index { name, id, column: column.id, target, kind: kind_of(&options)?, options };

    let duplicate = table.indexes.iter().find(|other| {
        (other.column, other.target, other.kind) == (column.id, target, index.kind)
            && (index.kind != IndexKind::Sasi || other.options == index.options)
    });
    if let Some(duplicate) = duplicate {
        let is_same = duplicate.options == index.options;
        ensure!(
            is_same && guarded,
            "{} has the index {} already; drop that first",
            index.target_text(table),
            duplicate.name
        );
        return Ok(());
    }
    check_index_name(&index.name)?;
    match index.kind {
        IndexKind::Sai => sai::check(&index, table)?,
        IndexKind::Sasi => sasi::check(&index, table)?,
        IndexKind::Legacy => {}
    }
    let mut table = Table::clone(table);
    table.indexes.push(index);
    table.indexes.sort_by(|a, b| a.name.cmp(&b.name));
    keyspace.put_table(table);
    Ok(())
}

/// Removes the index with this name from its table.
pub(super) fn drop(keyspace: &mut Keyspace, table: &Table, name: &str) {
    let mut table = table.clone();
    table.indexes.retain(|index| index.name != name);
    keyspace.put_table(table);
}

/// The options to keep, the class among them. A plain secondary index has none.
fn options_of(statement: &CreateIndex) -> Result<OptionMap> {
    let written = Reader::new(&statement.properties, &["options"])?.map("options")?;
    let class = statement.class.as_deref().unwrap_or(LEGACY_CLASS);
    if !statement.custom && class.eq_ignore_ascii_case(LEGACY_CLASS) {
        ensure!(written.is_none(), "a plain secondary index has no options; add USING 'sai' for one that has");
        return Ok(OptionMap::new());
    }
    let mut options = written.cloned().unwrap_or_default();
    for reserved in ["class_name", "target"] {
        ensure!(!options.contains_key(reserved), "'{reserved}' cannot be given as an option of an index");
    }
    options.insert("class_name".into(), class.into());
    Ok(options)
}

fn kind_of(options: &OptionMap) -> Result<IndexKind> {
    let Some(class) = options.get("class_name") else { return Ok(IndexKind::Legacy) };
    if class == SASI_CLASS {
        return Ok(IndexKind::Sasi);
    }
    if class == SAI_CLASS || class.eq_ignore_ascii_case("sai") || class.eq_ignore_ascii_case("StorageAttachedIndex") {
        return Ok(IndexKind::Sai);
    }
    Err(misconfigured!("there is no custom index class '{class}'; write USING 'sai', or CREATE INDEX without USING"))
}

fn target_of(table: &Table, column: &Column, part: Option<IndexedPart>) -> Result<IndexTarget> {
    let Column { name, ty, .. } = column;
    ensure!(!ty.lacks_order(), "durations have no order, so the column {name} cannot be indexed");
    ensure!(
        column.kind != ColumnKind::PartitionKey || table.partition_key().len() > 1,
        "the column {name} is the whole partition key, so it needs no index"
    );
    let is_frozen_collection = ty.is_collection() && !ty.is_multi_cell();
    match (part, ty) {
        (Some(IndexedPart::Full), _) if is_frozen_collection => Ok(IndexTarget::Full),
        _ if is_frozen_collection => Err(invalid!("a frozen collection is indexed as a whole: write FULL({name})")),
        (Some(IndexedPart::Full), _) => Err(invalid!("FULL is for frozen collections, and {name} is {ty}")),
        (None | Some(IndexedPart::Values), _) if ty.is_collection() => Ok(IndexTarget::Values),
        (Some(IndexedPart::Keys), Type::Map { .. }) => Ok(IndexTarget::Keys),
        (Some(IndexedPart::Entries), Type::Map { .. }) => Ok(IndexTarget::Entries),
        (Some(_), _) => Err(invalid!("VALUES is for collections, KEYS and ENTRIES are for maps, and {name} is {ty}")),
        (None, _) if ty.is_multi_cell() => {
            Err(invalid!("{name} has a user type that is not frozen, so it cannot be indexed"))
        }
        (None, _) => Ok(IndexTarget::Simple),
    }
}

/// `table_column_idx`, numbered if that is taken.
pub(super) fn unused_name(keyspace: &Keyspace, table: &Table, column: &Column) -> String {
    let base: String = format!("{}_{}_idx", table.name, column.name).chars().filter(|&c| is_plain(c)).collect();
    let (mut name, mut number) = (base.clone(), 0);
    while keyspace.index(&name).is_some() {
        number += 1;
        name = format!("{base}_{number}");
    }
    name
}
