//! What the tests share.

use std::process::{Command, Output};

use anyhow::{Result, ensure};
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use terrace_conformance::client::{Connection, Rows};
use terrace_conformance::harness::{Server, terrace};
use terrace_conformance::value::render;

/// The password of the role `cassandra` under [`LOGINS`].
pub const SUPERUSER_PASSWORD: &str = "open-sesame";
/// The settings that turn logins on, with hashes that are quick to check.
pub const LOGINS: [&str; 3] = ["auth.enabled=true", "auth.superuser_password=open-sesame", "auth.hash_cost=4"];

/// Starts a server with `settings`, creates the keyspace `shop`, and runs `statements` in it.
pub fn start(settings: &[&str], statements: &[&str]) -> Result<Server> {
    let server = Server::start(settings)?;
    Connection::start(server.address(), 4)?
        .run("CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}")?;
    let mut connection = connect(&server)?;
    for statement in statements {
        connection.run(statement)?;
    }
    Ok(server)
}

/// A plain v4 connection that uses `shop`.
pub fn connect(server: &Server) -> Result<Connection> {
    let mut connection = Connection::start(server.address(), 4)?;
    connection.run("USE shop")?;
    Ok(connection)
}

/// `terrace admin`, aimed at a server.
pub fn admin(server: &Server) -> Result<Command> {
    let mut command = terrace()?;
    command.args(["admin", "--addr", &server.admin().0.to_string()]);
    Ok(command)
}

/// What `terrace admin --json` prints.
pub fn admin_json(server: &Server, arguments: &[&str]) -> Result<serde_json::Value> {
    Ok(serde_json::from_str(&stdout_of(admin(server)?.arg("--json").args(arguments))?)?)
}

/// Runs a command. If it fails, the error has all that it printed.
pub fn stdout_of(command: &mut Command) -> Result<String> {
    let Output { status, stdout, stderr } = command.output()?;
    let stdout = String::from_utf8(stdout)?;
    ensure!(status.success(), "{status}: {stdout}{}", String::from_utf8_lossy(&stderr));
    Ok(stdout)
}

/// The `scylla` driver's default settings, using `shop`.
pub fn scylla_builder(server: &Server) -> SessionBuilder {
    SessionBuilder::new().known_node_addr(server.address()).use_keyspace("shop", false)
}

/// A `scylla` session with default settings.
pub async fn scylla(server: &Server) -> Result<Session> {
    Ok(scylla_builder(server).build().await?)
}

/// Each row as its values, separated by commas.
pub fn lines(rows: &Rows) -> Vec<String> {
    let line = |row: &Vec<Option<Vec<u8>>>| {
        let values = rows.columns.iter().zip(row).map(|(column, value)| render(&column.kind, value.as_deref()));
        values.collect::<Vec<_>>().join(", ")
    };
    rows.rows.iter().map(line).collect()
}

/// Letters that follow from `seed` and hardly compress.
pub fn noise(seed: u64, length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| random.alphanumeric()).collect()
}
