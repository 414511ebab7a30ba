//! Replays every golden script, in each of the ways in which a statement can reach its data.

use anyhow::{Result, ensure};
use terrace_conformance::golden::{Mode, Script, asks_for_login, replay};
use terrace_conformance::harness::Server;

fn replay_all(mode: impl FnOnce(&Server) -> Mode) -> Result<()> {
    let server = Server::start(&["commitlog.sync=periodic"])?;
    replay_on(&server, mode(&server))
}

/// Replays the scripts that are for a server with logins on, or the others, whichever suit this one.
fn replay_on(server: &Server, mode: Mode) -> Result<()> {
    let has_logins = asks_for_login(server.address())?;
    let mut differences = Vec::new();
    for script in Script::load(&Script::folder())?.iter().filter(|script| script.logs_in() == has_logins) {
        differences.extend(replay(script, server.address(), mode)?.iter().map(ToString::to_string));
    }
    ensure!(differences.is_empty(), "{} statements differ:\n{}", differences.len(), differences.join("\n"));
    Ok(())
}

#[test]
fn from_memtables() -> Result<()> {
    replay_all(|_| Mode::default())
}

#[test]
fn prepared_with_a_flush_after_every_write() -> Result<()> {
    replay_all(|server| Mode { prepare: true, flush: Some(server.admin()), page_size: None })
}

#[test]
fn in_pages_of_one_row() -> Result<()> {
    replay_all(|_| Mode { page_size: Some(1), ..Mode::default() })
}

#[test]
fn prepared_in_pages_of_two_rows() -> Result<()> {
    replay_all(|_| Mode { page_size: Some(2), prepare: true, flush: None })
}

#[test]
fn with_logins_as_queries_and_prepared() -> Result<()> {
    let settings = ["auth.enabled=true", "auth.superuser_password=cassandra", "auth.hash_cost=4"];
    [false, true]
        .into_iter()
        .try_for_each(|prepare| replay_on(&Server::start(&settings)?, Mode { prepare, ..Mode::default() }))
}
