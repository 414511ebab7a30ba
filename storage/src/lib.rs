//! The LSM engine of Terrace.

mod codec;
mod command;
mod error;
mod model;
mod mutation;
mod options;
mod request;

pub use command::{Change, Command, Metadata, TableOptions};
pub use error::{Error, Result};
pub use model::{
    Cell, Cells, Clustering, ClusteringRange, ColumnId, Deletion, Expiry, KeyRef, Life, LogPosition, Marker, Partition,
    PartitionBuf, PartitionBuilder, PartitionKey, RangeTombstone, Row, RowBuilder, Rows, Seconds, Span, TableId,
    Timestamp, Token,
};
pub use mutation::{Mutation, Update};
pub use options::{Options, SyncMode};
pub use request::{Piece, Read, Scan, ScanPage, Slice};
