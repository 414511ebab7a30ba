//! Writes that read first, all to one partition: increments of its counters, or conditions on its one row.
//!
//! One operation in a hundred is a read. It must show every write that was acknowledged before it was sent, and none
//! that had not been sent when it was answered. Each run has a partition of its own.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use terrace_conformance::client::{Connection, Prepared};

use super::Script;
use crate::client::{self, Answer, RequestBuffer};

const COUNTERS: usize = 1_000;

/// Creates the tables.
pub fn create(address: SocketAddr) -> Result<()> {
    client::create_table(address, "counters", "key bigint, counter int, total counter, PRIMARY KEY (key, counter)")?;
    client::create_table(address, "highest", "key bigint PRIMARY KEY, number bigint")
}

/// A request about one of the partition's values.
#[derive(Clone, Copy)]
pub enum Step {
    /// The nth write to a value.
    Write { value: usize, nth: u64 },
    /// A read, and the least that it may find.
    Read { value: usize, least: u64 },
}

/// The script. The nth write to a counter adds one. The nth conditional write sets the row to n, if it is less.
pub struct Contended {
    is_conditional: bool,
    key: u64,
    write: Prepared,
    read: Prepared,
    /// For each value: how many writes have been drawn, and what the acknowledged ones have raised it to.
    sent: Vec<u64>,
    acknowledged: Vec<u64>,
}

impl Contended {
    /// Prepares increments of a thousand counters.
    pub fn counters(connection: &mut Connection) -> Result<Self> {
        let write = "UPDATE bench.counters SET total = total + 1 WHERE key = ? AND counter = ?";
        Self::prepare(connection, false, write, "SELECT total FROM bench.counters WHERE key = ? AND counter = ?")
    }

    /// Prepares conditional writes, and inserts their row.
    pub fn conditions(connection: &mut Connection) -> Result<Self> {
        let write = "UPDATE bench.highest SET number = ? WHERE key = ? IF number < ?";
        let script = Self::prepare(connection, true, write, "SELECT number FROM bench.highest WHERE key = ?")?;
        connection.run(&format!("INSERT INTO bench.highest (key, number) VALUES ({}, 0) IF NOT EXISTS", script.key))?;
        Ok(script)
    }

    fn prepare(connection: &mut Connection, is_conditional: bool, write: &str, read: &str) -> Result<Self> {
        let (write, read) = (client::prepare(connection, write)?, client::prepare(connection, read)?);
        let (key, sent) = (fastrand::u64(..1 << 63), vec![0; if is_conditional { 1 } else { COUNTERS }]);
        Ok(Self { is_conditional, key, write, read, acknowledged: sent.clone(), sent })
    }
}

fn number(bytes: Option<&[u8]>) -> Result<u64> {
    Ok(u64::from_be_bytes(bytes.context("a value is null")?.try_into()?))
}

impl Script for Contended {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        let value = fastrand::usize(..self.sent.len());
        if fastrand::u8(..100) == 0 {
            return Some(Step::Read { value, least: self.acknowledged[value] });
        }
        self.sent[value] += 1;
        Some(Step::Write { value, nth: self.sent[value] })
    }

    fn write(&mut self, step: Step, request: &mut RequestBuffer) {
        match (step, self.is_conditional) {
            (Step::Write { nth, .. }, true) => request.execute(&self.write).long(nth).long(self.key).long(nth),
            (Step::Write { value, .. }, false) => request.execute(&self.write).long(self.key).int(value as u32),
            (Step::Read { .. }, true) => request.execute(&self.read).long(self.key),
            (Step::Read { value, .. }, false) => request.execute(&self.read).long(self.key).int(value as u32),
        };
    }

    fn check(&mut self, step: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        match (step, answer) {
            (Step::Write { value, .. }, Answer::Done) if !self.is_conditional => self.acknowledged[value] += 1,
            (Step::Write { value, nth }, Answer::Rows(mut rows)) if self.is_conditional && rows.count == 1 => {
                // It is refused only if a later write has overtaken it.
                if rows.values.bytes()? != Some(&[1]) {
                    let found = number(rows.values.bytes()?)?;
                    ensure!((nth..=self.sent[value]).contains(&found), "write {nth} was refused for {found}");
                }
                self.acknowledged[value] = nth.max(self.acknowledged[value]);
            }
            (Step::Read { value, least }, Answer::Rows(mut rows)) => {
                let (found, most) = (if rows.count == 0 { 0 } else { number(rows.values.bytes()?)? }, self.sent[value]);
                ensure!((least..=most).contains(&found), "a read found {found}, and not {least} to {most}");
            }
            _ => bail!("a request got the wrong kind of answer"),
        }
        Ok(None)
    }

    fn timed_out(&mut self, _: Step) -> bool {
        false
    }

    fn is_read(step: Step) -> bool {
        matches!(step, Step::Read { .. })
    }
}
