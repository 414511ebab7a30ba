//! Writes rows to Terrace idempotently, which lets an import resume and retry.
//!
//! | Cells | Are written |
//! |---|---|
//! | Of one write time and expiry | By one statement, with that timestamp and TTL |
//! | The oldest of a row | By an `INSERT`, since CQL cannot read whether a row had one |
//! | Of a list | In order, after a removal of those values, which an earlier attempt may have appended |
//! | Counters | As the difference from what Terrace has |
//!
//! In a range where Terrace has rows, each is read first. Only those that differ are written, after their `removals`.

use std::collections::HashMap;

use anyhow::Result;
use bytes::Bytes;

use super::row::{self, Cell, CellTimes, Row};
use super::scan::fetch_rows;
use super::table_spec::{FieldStatements, Kind, Side, TableSpec};
use super::{removals, verify};
use crate::import::connection::Connection;
use crate::import::page::{Value, bigint, number};
use crate::import::request::Request;

/// The cells that are written under one key: a row's own, or its partition's static ones.
struct RowWrite<'a> {
    spec: &'a TableSpec,
    is_static: bool,
    key: &'a [Value],
    cells: Vec<&'a Cell>,
    /// The timestamp of what has none that CQL can read, if it must replace what Terrace has.
    now: Option<i64>,
}

/// `is_fresh` says that Terrace has none of these rows.
pub fn write(connection: &mut Connection<'_>, spec: &TableSpec, rows: &[Row], is_fresh: bool) -> Result<()> {
    let mut writes = row_writes(spec, rows);
    if !is_fresh {
        writes = keep_differing(connection, spec, writes)?;
    }
    writes.retain(|write| !write.is_static || !write.cells.is_empty());
    if spec.has_counters() {
        return connection.with_retries(|connection| write_counters(connection, &writes));
    }
    connection.with_retries(|connection| {
        // The statements of one write run in order, and those of different writes concurrently.
        let mut queues: Vec<_> = writes.iter().map(|write| write.requests(row::now()).into_iter()).collect();
        while !queues.is_empty() {
            connection.run_all(&queues.iter_mut().filter_map(Iterator::next).collect::<Vec<_>>())?;
            queues.retain(|queue| queue.len() > 0);
        }
        Ok(())
    })
}

/// Returns the writes that change something, once what they would not replace has been removed.
fn keep_differing<'a>(
    connection: &mut Connection<'_>,
    spec: &TableSpec,
    writes: Vec<RowWrite<'a>>,
) -> Result<Vec<RowWrite<'a>>> {
    let found = fetch_rows(connection, spec, Side::Destination, writes.iter().map(|write| write.key))?;
    let (mut differing, mut requests) = (Vec::new(), Vec::new());
    for (write, row) in writes.into_iter().zip(&found) {
        let cells =
            row.iter().flat_map(|row| &row.cells).filter(|cell| spec.fields[cell.field].is_static == write.is_static);
        let cells: Vec<_> = cells.collect();
        let is_equal =
            cells.len() == write.cells.len() && write.cells.iter().zip(&cells).all(|(a, b)| verify::are_equal(a, b));
        if row.is_none() || !is_equal {
            requests.extend(removals::stale_cells(spec, write.key, &cells, &write.cells)?);
            differing.push(RowWrite { now: Some(row::now_micros()), ..write });
        }
    }
    connection.with_retries(|connection| connection.run_all(&requests)).map(|_| differing)
}

fn row_writes<'a>(spec: &'a TableSpec, rows: &'a [Row]) -> Vec<RowWrite<'a>> {
    let (mut writes, mut last_partition) = (Vec::with_capacity(rows.len()), None);
    for row in rows {
        let (partition, is_static) = (&row.key[..spec.key_lengths.0], |cell: &&Cell| spec.fields[cell.field].is_static);
        let (statics, cells): (Vec<_>, Vec<_>) = row.cells.iter().partition(is_static);
        if last_partition.replace(partition) != Some(partition) && !spec.statements[1].fields.is_empty() {
            writes.push(RowWrite { spec, is_static: true, key: partition, cells: statics, now: None });
        }
        if !row.is_static_only() {
            writes.push(RowWrite { spec, is_static: false, key: &row.key, cells, now: None });
        }
    }
    writes
}

fn write_counters(connection: &mut Connection<'_>, writes: &[RowWrite<'_>]) -> Result<()> {
    let reads: Vec<_> =
        writes.iter().map(|it| Request { text: &it.statements().select, values: it.key.to_vec() }).collect();
    let mut updates = Vec::new();
    for (write, found) in writes.iter().zip(connection.run_all(&reads)?) {
        let difference = |(column, &field): (usize, &usize)| {
            let Some(cell) = write.cells.iter().find(|cell| cell.field == field) else { return Ok(None) };
            let wanted = number(&Some(cell.value.clone()))?.unwrap_or_default();
            let found = number(found.rows.first().and_then(|row| row.get(column)).unwrap_or(&None))?;
            Ok(bigint(wanted.wrapping_sub(found.unwrap_or_default())).filter(|_| found != Some(wanted)))
        };
        let differences = write.statements().fields.iter().enumerate().map(difference).collect::<Result<Vec<_>>>()?;
        if differences.iter().any(Option::is_some) {
            updates.push(Request { text: &write.statements().update, values: [&differences, write.key].concat() });
        }
    }
    connection.run_all(&updates).map(drop)
}

impl<'a> RowWrite<'a> {
    fn statements(&self) -> &'a FieldStatements {
        &self.spec.statements[usize::from(self.is_static)]
    }

    fn kind(&self, field: usize) -> Kind {
        self.spec.fields[field].kind
    }

    fn requests(&self, now: i64) -> Vec<Request<'a>> {
        let (spec, statements, mut groups) = (self.spec, self.statements(), self.groups());
        let (Some(oldest), Some(newest)) = (groups.iter().map(|it| it.0).min(), groups.iter().map(|it| it.0).max())
        else {
            return vec![Request {
                text: &spec.insert_key,
                values: [self.key, &[bigint(self.now.unwrap_or(0))]].concat(),
            }];
        };
        let using = |times: CellTimes| {
            let ttl = times.expires.map_or(0, |expires| (expires - now).max(1) as i32);
            [times.timestamp.and_then(bigint), Some(Bytes::copy_from_slice(&ttl.to_be_bytes()))]
        };
        let mut requests = Vec::new();
        if self.cells.iter().any(|cell| self.kind(cell.field) == Kind::List) {
            let lists =
                self.values(statements.fields.iter().copied().filter(|&it| self.kind(it) == Kind::List), &self.cells);
            requests
                .push(Request { text: &statements.discard, values: [&using(newest)[..1], &lists, self.key].concat() });
        }
        if let Some((_, cells)) = groups.iter_mut().find(|(times, _)| *times == oldest && !self.is_static) {
            let is_inserted = |field: usize| spec.fields[field].is_inserted();
            let values = self.values((0..spec.fields.len()).filter(|&field| is_inserted(field)), cells);
            requests.push(Request { text: &spec.insert, values: [self.key, &values, &using(oldest)].concat() });
            cells.retain(|cell| !is_inserted(cell.field));
        }
        requests.extend(groups.iter().filter(|(_, cells)| !cells.is_empty()).map(|(times, cells)| Request {
            text: &statements.update,
            values: [&using(*times)[..], &self.values(statements.fields.iter().copied(), cells), self.key].concat(),
        }));
        requests
    }

    /// The cells, grouped by write time and expiry. A list's elements stay in order, so equal times may need several
    /// groups.
    fn groups(&self) -> Vec<(CellTimes, Vec<&'a Cell>)> {
        let newest = self.now.or(self.cells.iter().filter_map(|cell| cell.times.timestamp).max()).or(Some(0));
        let (mut groups, mut by_times, mut last) = (Vec::<(CellTimes, Vec<_>)>::new(), HashMap::new(), None);
        for &cell in &self.cells {
            let times = CellTimes { timestamp: cell.times.timestamp.or(newest), ..cell.times };
            let floor = last.filter(|&(field, _)| field == cell.field && self.kind(field) == Kind::List);
            let floor = floor.map_or(0, |(_, group)| group);
            let group = by_times.get(&times).copied().filter(|&group| group >= floor).unwrap_or_else(|| {
                by_times.insert(times, groups.len());
                groups.push((times, Vec::new()));
                groups.len() - 1
            });
            groups[group].1.push(cell);
            last = Some((cell.field, group));
        }
        groups
    }

    /// For each of `fields`, the value that its `cells` make.
    fn values(&self, fields: impl Iterator<Item = usize>, cells: &[&Cell]) -> Vec<Value> {
        let value = |field| {
            let cells =
                &cells[cells.partition_point(|it| it.field < field)..cells.partition_point(|it| it.field <= field)];
            if matches!(self.kind(field), Kind::Plain | Kind::Member) {
                return Some(cells.first()?.value.clone());
            }
            // It is empty and not unset, since Cassandra fails to append an unset list.
            let mut collection = (cells.len() as u32).to_be_bytes().to_vec();
            cells.iter().for_each(|cell| collection.extend_from_slice(&cell.value));
            Some(collection.into())
        };
        fields.map(value).collect()
    }
}
