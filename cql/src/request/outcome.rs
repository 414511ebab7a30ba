//! What a statement gives back.

use std::sync::Arc;

use md5::{Digest, Md5};
use uuid::Uuid;

use crate::binding::ColumnSpec;
use crate::budget::Reservation;
use crate::types::Type;

/// The answer to a request that succeeded.
#[derive(Clone, Debug)]
pub struct Response {
    /// What the statement did.
    pub outcome: Outcome,
    /// What the client should hear about it.
    pub warnings: Vec<String>,
    /// Its session in `system_traces`, if it was traced.
    pub trace_id: Option<Uuid>,
}

/// What a statement did.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// It has nothing to report.
    Void,
    /// It made rows.
    Rows(Rows),
    /// It chose the session's keyspace.
    SetKeyspace(Arc<str>),
    /// It changed the schema.
    SchemaChange(SchemaChange),
}

/// A page of rows.
#[derive(Clone, Debug)]
pub struct Rows {
    /// Their columns.
    pub columns: Arc<ResultColumns>,
    /// How many there are.
    pub count: usize,
    /// Their values, row by row, each as a big-endian 32-bit length (-1 for null) and that many bytes.
    pub cells: Vec<u8>,
    /// What to send with the same statement to get the next page, if there may be one.
    pub paging_state: Option<Vec<u8>>,
    /// If they are large, their part of the budget for results. Keep it until their bytes are gone.
    pub room: Option<Arc<Reservation>>,
}

impl Rows {
    /// No rows yet.
    pub fn new(columns: Arc<ResultColumns>) -> Self {
        Self { columns, count: 0, cells: Vec::new(), paging_state: None, room: None }
    }

    /// No rows yet, for `DESCRIBE` or `LIST`. Those read no table, but name one in their result's metadata.
    pub(crate) fn with_columns<'a>(
        keyspace: &str,
        table: &str,
        columns: impl IntoIterator<Item = (&'a str, Type)>,
    ) -> Self {
        let spec = |(name, ty): (&str, Type)| ColumnSpec {
            keyspace: keyspace.into(),
            table: table.into(),
            name: name.into(),
            ty,
        };
        Self::new(Arc::new(ResultColumns::new(columns.into_iter().map(spec).collect())))
    }

    /// Adds a row, which has a value for each column.
    pub fn push_row<'a>(&mut self, values: impl IntoIterator<Item = Option<&'a [u8]>>) {
        values.into_iter().for_each(|value| crate::types::packed::put(&mut self.cells, value));
        self.count += 1;
    }
}

/// The columns of a result.
#[derive(Clone, Debug)]
pub struct ResultColumns {
    /// Their names and types.
    pub columns: Vec<ColumnSpec>,
    /// A digest of those, by which a client of protocol 5 says which columns it expects.
    pub id: [u8; 16],
    /// When a client may be left to remember them.
    pub reuse: Reuse,
}

/// When the description of a result's columns may be left out for a client that asks for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// With any protocol version; with version 5, if the client sent the right id.
    Always,
    /// Only if the client sent the right id. The table was altered, so an older client's copy may be stale.
    ById,
    /// Never, nor is a change of id announced: the columns may differ from one execution to the next.
    Never,
}

impl ResultColumns {
    /// Columns that are described with every result.
    pub fn new(columns: Vec<ColumnSpec>) -> Self {
        let mut digest = Md5::new();
        for column in &columns {
            digest.update(format!("{}\0{}\0", column.name, column.ty.class_name()));
        }
        Self { columns, id: digest.finalize().into(), reuse: Reuse::Never }
    }
}

/// What a client learns by preparing a statement.
#[derive(Clone, Debug)]
pub struct Prepared {
    /// Names the statement, on every connection and after restarts.
    pub id: [u8; 16],
    /// The name and type of each bind marker.
    pub variables: Arc<[ColumnSpec]>,
    /// For each column of the partition key, the marker that gives it. Empty unless each has one.
    pub partition_key_markers: Vec<u16>,
    /// The columns of its result; none unless they are known in advance.
    pub result: Arc<ResultColumns>,
}

/// A change to the schema, as drivers are told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SchemaChange {
    /// What happened.
    pub kind: ChangeKind,
    /// The keyspace that it happened to, or in.
    pub keyspace: String,
    /// What it happened to.
    pub target: ChangeTarget,
}

/// What a [`SchemaChange`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    /// `CREATED`
    Created,
    /// `UPDATED`
    Updated,
    /// `DROPPED`
    Dropped,
}

/// What a [`SchemaChange`] touched. A change to an index is an update of its table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChangeTarget {
    /// The keyspace itself.
    Keyspace,
    /// The table with this name.
    Table(String),
    /// The user-defined type with this name.
    Type(String),
}
