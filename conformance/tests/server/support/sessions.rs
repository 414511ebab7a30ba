//! Sessions of the `scylla` driver, and their rows.

use anyhow::Result;
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use scylla::deserialize::row::DeserializeRow;
use scylla::response::query_result::QueryResult;
use terrace_conformance::harness::Server;

/// The `scylla` driver's default settings, using `shop`.
pub fn scylla_builder(server: &Server) -> SessionBuilder {
    SessionBuilder::new().known_node_addr(server.address()).use_keyspace("shop", false)
}

/// A `scylla` session with default settings.
pub async fn scylla(server: &Server) -> Result<Session> {
    Ok(scylla_builder(server).build().await?)
}

/// The rows of a result, as Rust values.
pub fn rows<R: for<'a> DeserializeRow<'a, 'a>>(result: QueryResult) -> Result<Vec<R>> {
    Ok(result.into_rows_result()?.rows()?.collect::<Result<_, _>>()?)
}

/// The rows of a statement without markers.
pub async fn select<R: for<'a> DeserializeRow<'a, 'a>>(session: &Session, statement: &str) -> Result<Vec<R>> {
    rows(session.query_unpaged(statement, ()).await?)
}
