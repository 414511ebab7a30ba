//! The names that earlier releases exported.

pub use terrace_storage::store::schema::{replication_in, reset_index_builds as forget_builds};
pub use terrace_storage::store::{
    LatchGuard as Hold, ReadOptions as Reading, ShortfallKind as Lack, StoreFuture as Pending, WriteOptions as Writing,
    read_error as failed_read, write_error as failed_write,
};
