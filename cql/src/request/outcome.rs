//! The results of statements.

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
    /// Warnings for the client.
    pub warnings: Vec<String>,
    /// The request's session in `system_traces`, if it was traced.
    pub trace_id: Option<Uuid>,
}

/// What a statement did.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// The statement has no result.
    Void,
    /// The statement returned rows.
    Rows(Rows),
    /// The statement chose the session's keyspace.
    SetKeyspace(Arc<str>),
    /// The statement changed the schema.
    SchemaChange(SchemaChange),
}

/// A page of rows.
#[derive(Clone, Debug)]
pub struct Rows {
    /// The columns of each row.
    pub columns: Arc<ResultColumns>,
    /// The number of rows.
    pub count: usize,
    /// The values, row by row, each as a big-endian 32-bit length (-1 for null) and that many bytes.
    pub cells: Vec<u8>,
    /// What to send with the same statement to get the next page, if there may be one.
    pub paging_state: Option<Vec<u8>>,
    /// A large result's reservation in the budget for results. Keep it until the bytes have been sent.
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
    /// The name and type of each column.
    pub columns: Vec<ColumnSpec>,
    /// A digest of `columns`, by which a client of protocol 5 says which columns it expects.
    pub id: [u8; 16],
    /// When a client may reuse its copy of this metadata.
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
    /// The columns of the result; none unless they are known in advance.
    pub result: Arc<ResultColumns>,
}

/// A change to the schema, as drivers are told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SchemaChange {
    /// What happened.
    pub kind: ChangeKind,
    /// The keyspace that changed, or that holds what did.
    pub keyspace: String,
    /// What changed.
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
