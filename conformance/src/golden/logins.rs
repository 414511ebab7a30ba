//! The connections of a script that logs in as several roles.

use std::collections::HashMap;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::KEYSPACE;
use crate::client::{Connection, Response};

/// The superuser of a new Cassandra, and also its password.
const SUPERUSER: &str = "cassandra";

/// Whether the server at `address` has logins on.
pub(super) fn asks_for_login(address: SocketAddr) -> Result<bool> {
    Ok(matches!(Connection::greet(address, 5)?.1, Response::Authenticate(_)))
}

/// A script's first connection. If logins are on, it is the superuser's, and has dropped every other role.
pub(super) fn start(address: SocketAddr) -> Result<Connection> {
    let (mut connection, greeting) = Connection::greet(address, 5)?;
    if greeting != Response::Ready {
        connection = Connection::start_as(address, 5, SUPERUSER, SUPERUSER)?;
        for row in connection.run("LIST ROLES")?.rows {
            let role = String::from_utf8(row.into_iter().flatten().next().unwrap_or_default())?;
            if role != SUPERUSER {
                connection.run(&format!("DROP ROLE '{}'", role.replace('\'', "''")))?;
            }
        }
    }
    Ok(connection)
}

/// The connections that are open but not in use, by role.
pub(super) struct Logins {
    address: SocketAddr,
    /// The role of the connection that is in use.
    current: String,
    others: HashMap<String, Connection>,
}

impl Logins {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, current: SUPERUSER.into(), others: HashMap::new() }
    }

    /// Logs in with `role password`. If that succeeds, the new connection takes the place of `in_use`.
    pub fn log_in(&mut self, credentials: &str, in_use: &mut Connection) -> Result<Response> {
        let (role, password) = credentials.split_once(' ').unwrap_or((credentials, ""));
        let (mut connection, _) = Connection::greet(self.address, 5)?;
        let response = connection.log_in(role, password)?;
        if response == Response::AuthSuccess {
            connection.run(&format!("USE {KEYSPACE}"))?;
            self.switch(role, connection, in_use);
        }
        Ok(response)
    }

    pub fn go_back(&mut self, role: &str, in_use: &mut Connection) -> Result<()> {
        if role != self.current {
            let connection = self.others.remove(role).with_context(|| format!("{role} has not logged in"))?;
            self.switch(role, connection, in_use);
        }
        Ok(())
    }

    fn switch(&mut self, role: &str, connection: Connection, in_use: &mut Connection) {
        self.others.insert(std::mem::replace(&mut self.current, role.into()), std::mem::replace(in_use, connection));
    }
}
