//! What the tests share: a server with the keyspace `shop`, and ways to reach it.

mod commands;
pub mod disk;
pub mod mid_load;
mod sessions;

use std::collections::BTreeSet;

use anyhow::Result;
pub use commands::{admin, admin_json, admin_text, import, restore, stdout_of};
pub use sessions::{rows, scylla, scylla_builder, select};
use terrace_conformance::client::{Connection, Frame, Parameters, Rows, request};
use terrace_conformance::harness::Server;
use terrace_conformance::value::render;

/// The password of the role `cassandra` under [`LOGINS`].
pub const SUPERUSER_PASSWORD: &str = "open-sesame";
/// The settings that turn logins on, with hashes that are quick to check.
pub const LOGINS: [&str; 3] = ["auth.enabled=true", "auth.superuser_password=open-sesame", "auth.hash_cost=4"];
/// Creates the keyspace of the tests, with one copy.
pub const CREATE_SHOP: &str =
    "CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";

/// Starts a server with `settings`, creates the keyspace `shop`, and runs `statements` in it.
pub fn start(settings: &[&str], statements: &[&str]) -> Result<Server> {
    let server = Server::start(settings)?;
    Connection::start(server.address(), 4)?.run(CREATE_SHOP)?;
    connect(&server)?.run_all(statements)?;
    Ok(server)
}

/// A plain v4 connection that uses `shop`.
pub fn connect(server: &Server) -> Result<Connection> {
    let mut connection = Connection::start(server.address(), 4)?;
    connection.run("USE shop")?;
    Ok(connection)
}

/// A v4 connection of the role `cassandra`, under [`LOGINS`].
pub fn superuser(server: &Server) -> Result<Connection> {
    Connection::start_as(server.address(), 4, "cassandra", SUPERUSER_PASSWORD)
}

/// The whole answer to a statement, with its warnings.
pub fn answer(connection: &mut Connection, statement: &str) -> Result<Frame> {
    connection.send(&request::query_frame(4, 1, statement, &Parameters::default()))?;
    connection.receive()
}

/// Each row as its values, separated by commas.
pub fn lines(rows: &Rows) -> Vec<String> {
    let line = |row: &Vec<Option<Vec<u8>>>| {
        let values = rows.columns.iter().zip(row).map(|(column, value)| render(&column.kind, value.as_deref()));
        values.collect::<Vec<_>>().join(", ")
    };
    rows.rows.iter().map(line).collect()
}

/// The [`lines`] of a read, in no order.
pub fn line_set(connection: &mut Connection, statement: &str) -> Result<BTreeSet<String>> {
    Ok(lines(&connection.run(statement)?).into_iter().collect())
}

/// Letters that follow from `seed` and hardly compress.
pub fn random_text(seed: u64, length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| random.alphanumeric()).collect()
}
