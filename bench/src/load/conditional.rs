//! Conditional writes: each raises a row's version if it is the one expected.
//!
//! A row has one write in flight at most, so every outcome is known beforehand. One in ten expects the wrong version,
//! and must be refused with the right one.

use std::collections::VecDeque;
use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{Connection, Prepared};

use super::Script;
use crate::client::{self, Answer, RequestBuffer};

/// The rows in use. There are at least as many as requests in flight.
const ROWS: usize = 1_024;

/// Creates the table.
pub fn create(address: SocketAddr) -> Result<()> {
    client::create_table(address, "versions", "key bigint PRIMARY KEY, version int")
}

/// A write to one row.
#[derive(Clone, Copy)]
pub struct Step {
    key: u64,
    /// The row's version, or 0 if it is yet to be inserted.
    version: u32,
    applies: bool,
}

/// The script. Each run has rows of its own, and writes them in turn.
pub struct Conditional {
    insert: Prepared,
    update: Prepared,
    idle: VecDeque<(u64, u32)>,
}

impl Conditional {
    /// Prepares the statements.
    pub fn prepare(connection: &mut Connection) -> Result<Self> {
        let mut prepare = |statement| client::prepare(connection, statement);
        Ok(Self {
            insert: prepare("INSERT INTO bench.versions (key, version) VALUES (?, 1) IF NOT EXISTS")?,
            update: prepare("UPDATE bench.versions SET version = ? WHERE key = ? IF version = ?")?,
            idle: std::iter::repeat_with(new_row).take(ROWS).collect(),
        })
    }
}

fn new_row() -> (u64, u32) {
    (fastrand::u64(..), 0)
}

impl Script for Conditional {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        let (key, version) = self.idle.pop_front()?;
        Some(Step { key, version, applies: version == 0 || fastrand::u8(..10) > 0 })
    }

    fn write(&mut self, Step { key, version, applies }: Step, request: &mut RequestBuffer) {
        match version {
            0 => request.execute(&self.insert).long(key),
            _ => request.execute(&self.update).int(version + 1).long(key).int(version - u32::from(!applies)),
        };
    }

    fn check(&mut self, Step { key, version, applies }: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        let Answer::Rows(mut rows) = answer else { bail!("a conditional write got no result") };
        let is_right = rows.count == 1
            && rows.values.bytes()? == Some(&[u8::from(applies)])
            && (applies || rows.values.bytes()? == Some(&version.to_be_bytes()));
        ensure!(is_right, "a conditional write to version {version} of row {} had the wrong outcome", key as i64);
        self.idle.push_back((key, version + u32::from(applies)));
        Ok(None)
    }

    /// The row's version is now unknown, so a new row replaces it.
    fn timed_out(&mut self, _: Step) -> bool {
        self.idle.push_back(new_row());
        false
    }

    fn is_read(_: Step) -> bool {
        false
    }
}
