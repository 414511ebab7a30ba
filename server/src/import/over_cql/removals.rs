//! Takes from Terrace what an earlier run has copied, and Cassandra no longer has.
//!
//! Each tombstone has the timestamp of what it removes. So it hides nothing that Cassandra is given later.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use anyhow::Result;

use super::row::{self, Cell, Row};
use super::scan::{Scan, fetch_rows};
use super::table_spec::{Kind, Side, TableSpec};
use crate::import::connection::Connection;
use crate::import::page::{Body, Value, bigint, collection};
use crate::import::request::Request;

/// The requests that remove the cells of `found` that writing the `wanted` ones would not replace. All are of one row, or of
/// one partition's static columns.
pub fn stale_cells<'a>(
    spec: &'a TableSpec,
    key: &[Value],
    found: &[&Cell],
    wanted: &[&Cell],
) -> Result<Vec<Request<'a>>> {
    let mut requests = Vec::new();
    for cells in found.chunk_by(|a, b| a.field == b.field) {
        let (index, field) = (cells[0].field, &spec.fields[cells[0].field]);
        let wanted = wanted.iter().filter(|cell| cell.field == index);
        let place = |cell: &Cell| match field.kind {
            Kind::Set | Kind::Map | Kind::List => Body(cell.value.clone()).value(),
            _ => Ok(None),
        };
        // A list is written anew.
        let kept =
            wanted.filter(|_| field.kind != Kind::List).map(|cell| place(cell)).collect::<Result<HashSet<_>>>()?;
        let mut stale =
            cells.iter().map(|cell| Ok((cell.times.timestamp, place(cell)?))).collect::<Result<Vec<_>>>()?;
        stale.retain(|(_, place)| !kept.contains(place));
        stale.sort();
        for group in stale.chunk_by(|a, b| a.0 == b.0) {
            let timestamp = group[0].0.and_then(bigint);
            let values = match field.kind {
                Kind::Counter => Vec::new(),
                Kind::Plain | Kind::Member => vec![timestamp],
                _ => vec![timestamp, collection(group.iter().map(|it| &it.1))],
            };
            requests.push(Request { text: &field.removal, values: [&values, key].concat() });
        }
    }
    Ok(requests)
}

/// Removes the rows in a range that only Terrace has, and the static cells of such partitions.
pub fn absent_rows<'c>(
    spec: &TableSpec,
    tokens: &RangeInclusive<i64>,
    from: &mut Connection<'c>,
    to: &mut Connection<'c>,
) -> Result<()> {
    let (mut scan, partition_length) = (Scan::new(spec, Side::Destination, tokens), spec.key_lengths.0);
    loop {
        let (rows, now) = (scan.next(to)?, row::now_micros());
        if rows.is_empty() {
            return Ok(());
        }
        let cells = |row: &'_ Row, is_static| -> Vec<Cell> {
            row.cells.iter().filter(|cell| spec.fields[cell.field].is_static == is_static).cloned().collect()
        };
        let mut absent: Vec<_> = rows.iter().filter(|row| !row.is_static_only()).collect();
        // CQL does not show the time of a row's marker. If that is newer than the cells, the first deletion leaves it.
        for (side, is_last) in [(Side::Source, false), (Side::Destination, true)] {
            let connection = if is_last { &mut *to } else { &mut *from };
            let mut found = fetch_rows(connection, spec, side, absent.iter().map(|row| &row.key[..]))?.into_iter();
            absent.retain(|_| found.next().flatten().is_some() == is_last);
            let delete = |row: &&Row| {
                let newest =
                    cells(row, false).iter().filter_map(|cell| cell.times.timestamp).max().filter(|_| !is_last);
                let using = Vec::from_iter((!spec.has_counters()).then(|| bigint(newest.unwrap_or(now))));
                Request { text: &spec.delete, values: [&using[..], &row.key].concat() }
            };
            let deletions: Vec<_> = absent.iter().map(delete).collect();
            to.with_retries(|to| to.run_all(&deletions))?;
        }
        let mut requests = Vec::new();
        let mut firsts: Vec<_> = rows.iter().filter(|row| !cells(row, true).is_empty()).collect();
        firsts.dedup_by_key(|row| row.key[..partition_length].to_vec());
        let keys = || firsts.iter().map(|row| &row.key[..partition_length]);
        for ((row, key), theirs) in firsts.iter().zip(keys()).zip(fetch_rows(from, spec, Side::Source, keys())?) {
            if theirs.is_none() {
                requests.extend(stale_cells(spec, key, &cells(row, true).iter().collect::<Vec<_>>(), &[])?);
            }
        }
        to.with_retries(|to| to.run_all(&requests))?;
    }
}
