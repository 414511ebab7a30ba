//! The two tables that are crashed, each with its model.
//!
//! Rows are numbered through a table, and have two columns that are written apart. A value names its cell and its
//! write. Only UPDATE makes rows, so a row is there just when one of its cells is.

use std::net::SocketAddr;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use terrace_conformance::client::{Connection, Prepared};

use super::model::{Change, History, Time};
use crate::client::{self, RequestBuffer, Rows};

const COLUMNS: usize = 2;
const VALUE_LEN: usize = 160;

/// How a table's rows are partitioned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TableKind {
    /// A row to a partition.
    Narrow,
    /// Partitions too large for one cache entry.
    Wide,
}

impl TableKind {
    pub const ALL: [Self; 2] = [Self::Narrow, Self::Wide];

    pub fn rows(self) -> u32 {
        match self {
            Self::Narrow => 4_000,
            Self::Wide => 3_000,
        }
    }

    /// The rows of the partition that has `row`.
    pub fn partition(self, row: u32) -> Range<u32> {
        let width = if self == Self::Wide { 500 } else { 1 };
        let first = row - row % width;
        first..first + width
    }

    pub fn create(self, address: SocketAddr) -> Result<()> {
        match self {
            Self::Narrow => client::create_table(address, "narrow", "p int PRIMARY KEY, a blob, b blob"),
            Self::Wide => client::create_table(address, "wide", "p int, c int, a blob, b blob, PRIMARY KEY (p, c)"),
        }
    }
}

/// A read of rows in one partition.
#[derive(Clone, Debug)]
pub struct Read {
    pub rows: Range<u32>,
    pub reversed: bool,
    pub limit: u32,
}

/// A table's statements, prepared on the server that is running now.
pub struct Statements {
    select: Prepared,
    select_reversed: Prepared,
    update: Prepared,
    delete: Prepared,
    delete_partition: Prepared,
    truncate: Prepared,
}

impl Statements {
    pub fn prepare(connection: &mut Connection, kind: TableKind) -> Result<Self> {
        let (table, number, row, rows, reversed) = match kind {
            TableKind::Narrow => ("bench.narrow", "p", "p = ?", "p = ?", ""),
            TableKind::Wide => ("bench.wide", "c", "p = ? AND c = ?", "p = ? AND c >= ? AND c < ?", "ORDER BY c DESC"),
        };
        let mut prepare = |statement: String| client::prepare(connection, &statement);
        Ok(Self {
            select: prepare(format!("SELECT {number}, a, b FROM {table} WHERE {rows} LIMIT ?"))?,
            select_reversed: prepare(format!("SELECT {number}, a, b FROM {table} WHERE {rows} {reversed} LIMIT ?"))?,
            update: prepare(format!("UPDATE {table} USING TIMESTAMP ? AND TTL ? SET a = ?, b = ? WHERE {row}"))?,
            delete: prepare(format!("DELETE FROM {table} USING TIMESTAMP ? WHERE {rows}"))?,
            delete_partition: prepare(format!("DELETE FROM {table} USING TIMESTAMP ? WHERE p = ?"))?,
            truncate: prepare(format!("TRUNCATE {table}"))?,
        })
    }
}

/// Writes a table's requests, and keeps the history of each of its cells.
pub struct Table {
    kind: TableKind,
    rows: Vec<[History; COLUMNS]>,
}

impl Table {
    pub fn new(kind: TableKind) -> Self {
        Self { kind, rows: vec![Default::default(); kind.rows() as usize] }
    }

    pub fn read(&self, request: &mut RequestBuffer, statements: &Statements, read: &Read) {
        request.execute(if read.reversed { &statements.select_reversed } else { &statements.select });
        self.bind_rows(request, &read.rows);
        request.int(read.limit);
    }

    /// Sets the chosen columns of some rows in one partition.
    pub fn update(
        &mut self,
        request: &mut RequestBuffer,
        statements: &Statements,
        rows: Range<u32>,
        columns: [bool; COLUMNS],
        ttl: u32,
        now: Time,
    ) {
        request.batch(&statements.update, rows, |request, row| {
            request.value(&now.to_be_bytes()).int(ttl);
            for (column, history) in self.rows[row as usize].iter_mut().enumerate() {
                if columns[column] {
                    history.send(now, Change::Set { ttl });
                    request.value(&value(row, column, now));
                } else {
                    request.unset();
                }
            }
            request.int(self.kind.partition(row).start);
            if self.kind == TableKind::Wide {
                request.int(row);
            }
        });
    }

    /// Deletes some rows of one partition, or all of it.
    pub fn delete(&mut self, request: &mut RequestBuffer, statements: &Statements, rows: Range<u32>, now: Time) {
        if rows == self.kind.partition(rows.start) {
            request.execute(&statements.delete_partition).value(&now.to_be_bytes()).int(rows.start);
        } else {
            self.bind_rows(request.execute(&statements.delete).value(&now.to_be_bytes()), &rows);
        }
        self.cells(rows).for_each(|cell| cell.send(now, Change::Remove));
    }

    /// Truncates the table. That has no timestamp, so no write to the table may be in flight.
    pub fn truncate(&mut self, request: &mut RequestBuffer, statements: &Statements, now: Time) {
        request.execute(&statements.truncate);
        self.cells(0..self.kind.rows()).for_each(|cell| cell.send(now, Change::Remove));
    }

    pub fn acknowledge(&mut self, rows: Range<u32>, sent: Time, now: Time) {
        self.cells(rows).for_each(|cell| cell.acknowledge(sent, now));
    }

    /// Drops the history that later reads cannot see. No read may be in flight.
    pub fn prune(&mut self) {
        self.cells(0..self.kind.rows()).for_each(History::prune);
    }

    /// Fails unless the model allows every cell that a read covered, in the rows that it gave and those it did not.
    pub fn check(&self, read: &Read, mut result: Rows<'_>, asked: Time, answered: Time) -> Result<()> {
        let check_row = |row: u32, found: [Option<Time>; COLUMNS]| {
            self.rows[row as usize].iter().zip(found).try_for_each(|(cell, found)| {
                let is_allowed = cell.allows(found, asked, answered);
                ensure!(is_allowed, "row {row}, read from {asked} to {answered}, has the write {found:?} of {cell:?}");
                Ok(())
            })
        };
        let mut unseen = read.rows.clone();
        let mut next_row = || if read.reversed { unseen.next_back() } else { unseen.next() };
        ensure!(result.count <= read.limit as usize, "it gave {} rows", result.count);
        for _ in 0..result.count {
            let row = u32::from_be_bytes(result.values.bytes()?.context("a key is null")?.try_into()?);
            let found = [write_of(row, 0, result.values.bytes()?)?, write_of(row, 1, result.values.bytes()?)?];
            ensure!(found != [None; COLUMNS], "row {row} has no cells");
            loop {
                match next_row().with_context(|| format!("row {row} is out of order or range"))? {
                    next if next == row => break check_row(row, found)?,
                    absent => check_row(absent, [None; COLUMNS])?,
                }
            }
        }
        if result.count < read.limit as usize {
            unseen.try_for_each(|absent| check_row(absent, [None; COLUMNS]))?;
        }
        Ok(())
    }

    fn bind_rows(&self, request: &mut RequestBuffer, rows: &Range<u32>) {
        request.int(self.kind.partition(rows.start).start);
        if self.kind == TableKind::Wide {
            request.int(rows.start).int(rows.end);
        }
    }

    fn cells(&mut self, rows: Range<u32>) -> impl Iterator<Item = &mut History> {
        self.rows[rows.start as usize..rows.end as usize].iter_mut().flatten()
    }
}

/// A cell's value: the time of the write, the row and the column, repeated.
fn value(row: u32, column: usize, sent: Time) -> [u8; VALUE_LEN] {
    let mut value = [0; VALUE_LEN];
    value.as_chunks_mut().0.fill((u128::from(sent) << 64 | u128::from(row) << 32 | column as u128).to_be_bytes());
    value
}

/// Which write a cell's value came from.
fn write_of(row: u32, column: usize, found: Option<&[u8]>) -> Result<Option<Time>> {
    let Some(found) = found else { return Ok(None) };
    let sent = found.first_chunk().map_or(0, |time| Time::from_be_bytes(*time));
    ensure!(found == value(row, column, sent), "row {row} has a value that was never written to it");
    Ok(Some(sent))
}
