//! `CREATE`, `ALTER` and `DROP`.

use std::collections::BTreeMap;

use super::{ObjectKind, Order, QualifiedName, Relation, Selector, Term, TypeName};

/// A statement that changes the schema.
#[derive(Clone, Debug, PartialEq)]
pub struct Ddl {
    /// The change.
    pub change: Change,
    /// `IF NOT EXISTS` on a `CREATE`, `IF EXISTS` on an `ALTER` or a `DROP`.
    pub guarded: bool,
}

/// What a [`Ddl`] statement does.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// `CREATE KEYSPACE`.
    CreateKeyspace(String, Properties),
    /// `ALTER KEYSPACE`.
    AlterKeyspace(String, Properties),
    /// `DROP KEYSPACE`.
    DropKeyspace(String),
    /// `CREATE TABLE`.
    CreateTable(CreateTable),
    /// `ALTER TABLE`.
    AlterTable(QualifiedName, AlterTable),
    /// `CREATE TYPE`, with its fields.
    CreateType(QualifiedName, Vec<(String, TypeName)>),
    /// `ALTER TYPE`.
    AlterType(QualifiedName, AlterType),
    /// `CREATE INDEX`.
    CreateIndex(CreateIndex),
    /// `DROP` of an object in a keyspace.
    Drop(ObjectKind, QualifiedName),
    /// `CREATE` of a function or an aggregate, of which only the name is kept.
    CreateUnsupported(ObjectKind, QualifiedName),
    /// `ALTER MATERIALIZED VIEW` that sets no option. The parser gives [`Change::AlterViewOptions`].
    AlterView(QualifiedName),
    /// `CREATE TRIGGER ... ON table`.
    CreateTrigger(QualifiedName),
    /// `DROP TRIGGER name ON table`.
    DropTrigger(String, QualifiedName),
    /// `CREATE TABLE ... LIKE`.
    CopyTable(CopyTable),
    /// `CREATE MATERIALIZED VIEW`.
    CreateView(Box<CreateView>),
    /// `ALTER MATERIALIZED VIEW`.
    AlterViewOptions(QualifiedName, Properties),
}

/// `CREATE TABLE name LIKE source`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CopyTable {
    /// The new table.
    pub name: QualifiedName,
    /// The table whose definition is copied.
    pub source: QualifiedName,
    /// `WITH INDEXES`.
    pub with_indexes: bool,
    /// The options that differ from the source's.
    pub properties: Properties,
}

/// `CREATE MATERIALIZED VIEW`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CreateView {
    /// The view.
    pub name: QualifiedName,
    /// The table after `FROM`.
    pub base: QualifiedName,
    /// What is selected; nothing for `*`.
    pub selectors: Vec<Selector>,
    /// `WHERE`.
    pub relations: Vec<Relation>,
    /// `PRIMARY KEY`.
    pub primary_key: PrimaryKey,
    /// `CLUSTERING ORDER BY`.
    pub clustering_order: Vec<(String, Order)>,
    /// `COMPACT STORAGE`, which no valid statement has.
    pub compact_storage: bool,
    /// The other options.
    pub properties: Properties,
}

/// The `name = value` pairs after `WITH`.
pub type Properties = BTreeMap<String, Property>;

/// The value of a property. Constants are kept as text, whatever their kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Property {
    /// A constant or a keyword.
    Text(String),
    /// A map of constants.
    Map(BTreeMap<String, String>),
}

/// `CREATE TABLE`.
#[derive(Clone, Debug, PartialEq)]
pub struct CreateTable {
    /// The table.
    pub name: QualifiedName,
    /// The table's columns, as written.
    pub columns: Vec<ColumnDefinition>,
    /// Each `PRIMARY KEY` written, after a column or by itself. A valid statement has one.
    pub primary_keys: Vec<PrimaryKey>,
    /// `CLUSTERING ORDER BY`.
    pub clustering_order: Vec<(String, Order)>,
    /// `COMPACT STORAGE`.
    pub compact_storage: bool,
    /// The other options.
    pub properties: Properties,
}

/// A column in `CREATE TABLE` or `ALTER TABLE ... ADD`.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnDefinition {
    /// The column's name.
    pub name: String,
    /// The column's type.
    pub type_name: TypeName,
    /// `STATIC`.
    pub is_static: bool,
    /// `MASKED WITH`.
    pub mask: Option<Mask>,
}

/// `MASKED WITH function(arguments)`. `MASKED WITH DEFAULT` is `mask_default()`.
#[derive(Clone, Debug, PartialEq)]
pub struct Mask {
    /// The masking function.
    pub function: QualifiedName,
    /// The function's arguments after the column's value.
    pub arguments: Vec<Term>,
}

/// `PRIMARY KEY ((partition), clustering)`.
#[derive(Clone, Debug, PartialEq)]
pub struct PrimaryKey {
    /// The partition key's columns.
    pub partition: Vec<String>,
    /// The clustering columns.
    pub clustering: Vec<String>,
}

/// What follows `ALTER TABLE name`. Each `bool` is the clause's own `IF [NOT] EXISTS`.
#[derive(Clone, Debug, PartialEq)]
pub enum AlterTable {
    /// `ADD`.
    Add(Vec<ColumnDefinition>, bool),
    /// `DROP`, and its `USING TIMESTAMP`.
    Drop(Vec<String>, bool, Option<i64>),
    /// `RENAME a TO b AND ...`.
    Rename(Vec<(String, String)>, bool),
    /// `ALTER column TYPE t`.
    ChangeType(String),
    /// `ALTER column MASKED WITH ...` or, with no mask, `ALTER column DROP MASKED`.
    ChangeMask(String, Option<Mask>, bool),
    /// `WITH`.
    With(Properties),
    /// `DROP COMPACT STORAGE`.
    DropCompactStorage,
}

/// What follows `ALTER TYPE name`. Each `bool` is the clause's own `IF [NOT] EXISTS`.
#[derive(Clone, Debug, PartialEq)]
pub enum AlterType {
    /// `ADD field type`.
    Add(String, TypeName, bool),
    /// `RENAME a TO b AND ...`.
    Rename(Vec<(String, String)>, bool),
    /// `ALTER field TYPE t`.
    ChangeType(String),
}

/// `CREATE INDEX`.
#[derive(Clone, Debug, PartialEq)]
pub struct CreateIndex {
    /// `CREATE CUSTOM INDEX`.
    pub custom: bool,
    /// The index's name, if one was given.
    pub name: Option<QualifiedName>,
    /// `ON`.
    pub table: QualifiedName,
    /// The columns in parentheses, each with the function around it, if any.
    pub targets: Vec<(String, Option<IndexedPart>)>,
    /// `USING`.
    pub class: Option<String>,
    /// `WITH`.
    pub properties: Properties,
}

/// The part of a collection that an index covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IndexedPart {
    /// `VALUES(c)`
    Values,
    /// `KEYS(c)`
    Keys,
    /// `ENTRIES(c)`
    Entries,
    /// `FULL(c)`
    Full,
}
