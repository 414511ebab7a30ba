//! Replays every golden script, in each of the ways in which a statement can reach its data.

use anyhow::{Result, ensure};
use terrace_conformance::golden::{Mode, Script, replay};
use terrace_conformance::harness::Server;

fn replay_all(mode: impl FnOnce(&Server) -> Mode) -> Result<()> {
    let server = Server::start(&["commitlog.sync=periodic"])?;
    let mode = mode(&server);
    let mut differences = Vec::new();
    for script in Script::load(&Script::folder())? {
        differences.extend(replay(&script, server.address(), mode)?.iter().map(ToString::to_string));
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
