//! What a cluster reads from the metadata entries of the CQL schema. These are needed before any engine is open.

use terrace_cql::schema::Catalog;
pub use terrace_cql::{forget_builds as reset_index_builds, replication_in};
use terrace_storage::Database;
use uuid::Uuid;

use super::Result;

/// The host id of a standalone database. A new database is given one.
pub async fn host_id(database: &Database) -> Result<Uuid> {
    Ok(Catalog::open(database).await?.host_id())
}
