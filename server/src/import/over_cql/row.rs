//! A row as cells, each with its write time and its expiry. The elements of a collection are cells too.

use std::time::SystemTime;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::table_spec::{Field, Kind, Side, TableSpec};
use crate::import::page::{Body, Value, elements, number};

#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellTimes {
    /// The write time, or `None` if CQL cannot read it.
    pub timestamp: Option<i64>,
    /// In seconds, by this machine's clock.
    pub expires: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Cell {
    /// The index of the cell's field.
    pub field: usize,
    /// The serialized value. For an element of a collection it includes the length prefixes, and a map entry's key.
    pub value: Bytes,
    pub times: CellTimes,
}

#[derive(Clone, Debug)]
pub struct Row {
    pub token: i64,
    /// The primary key. The clustering columns are null if the partition has only static cells.
    pub key: Vec<Value>,
    /// In the order of their fields.
    pub cells: Vec<Cell>,
}

pub fn now() -> i64 {
    now_micros() / 1_000_000
}

pub fn now_micros() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as i64)
}

impl Row {
    /// Reads a row of [`TableSpec::reads`] that was asked for at `asked`.
    pub fn new(spec: &TableSpec, side: Side, values: Vec<Value>, asked: i64) -> Result<Self> {
        let mut values = values.into_iter();
        let mut next = || values.next().context("a row has too few columns");
        let token = number(&next()?)?.context("a row has no token")?;
        let key = (0..spec.key_lengths.1).map(|_| next()).collect::<Result<_>>()?;
        let mut cells = Vec::with_capacity(spec.fields.len());
        for (field, it @ &Field { kind, .. }) in spec.fields.iter().enumerate() {
            let (value, has_times) = (next()?, it.has_times_on(side));
            let (timestamps, ttls) = if has_times { (next()?, next()?) } else { (None, None) };
            let Some(value) = value else { continue };
            let mut add = |value, timestamp: &Value, ttl: &Value| {
                let times = CellTimes { timestamp: number(timestamp)?, expires: number(ttl)?.map(|ttl| asked + ttl) };
                cells.push(Cell { field, value, times });
                anyhow::Ok(())
            };
            if matches!(kind, Kind::Plain | Kind::Member | Kind::Counter) {
                add(value, &timestamps, &ttls)?;
                continue;
            }
            let (timestamps, ttls, mut body) = (elements(&timestamps)?, elements(&ttls)?, Body(value));
            for index in 0..usize::try_from(body.int()?)? {
                let rest = body.0.clone();
                (0..=u8::from(kind == Kind::Map)).try_for_each(|_| body.value().map(drop))?;
                let element = rest.slice(..rest.len() - body.0.len());
                add(element, timestamps.get(index).unwrap_or(&None), ttls.get(index).unwrap_or(&None))?;
            }
        }
        Ok(Self { token, key, cells })
    }

    /// Whether this holds only the static cells of a partition with no rows.
    pub fn is_static_only(&self) -> bool {
        self.key.last().is_some_and(Option::is_none)
    }
}
