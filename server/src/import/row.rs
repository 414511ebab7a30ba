//! A row as cells, each with its write time and its expiry. The elements of a collection are cells too.

use std::time::SystemTime;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::layout::{Field, Kind, Layout};
use super::page::{Body, Value, elements, number};

#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    /// `None` if it cannot be read.
    pub timestamp: Option<i64>,
    /// In seconds, by this machine's clock.
    pub expires: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Cell {
    /// The index of its field.
    pub field: usize,
    /// For an element, all that it takes in its collection: lengths included, and both halves of a map's entry.
    pub value: Bytes,
    pub stamp: Stamp,
}

#[derive(Clone, Debug)]
pub struct Row {
    pub token: i64,
    /// Its clustering columns are null if its partition has only static cells.
    pub key: Vec<Value>,
    /// In the order of their fields.
    pub cells: Vec<Cell>,
}

pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs().cast_signed())
}

impl Row {
    /// Reads a row of [`Layout::scan`] that was asked for at `asked`.
    pub fn new(layout: &Layout, values: Vec<Value>, asked: i64) -> Result<Self> {
        let mut values = values.into_iter();
        let mut next = || values.next().context("a row has too few columns");
        let token = number(&next()?)?.context("a row has no token")?;
        let key = (0..layout.key_lengths.1).map(|_| next()).collect::<Result<_>>()?;
        let mut cells = Vec::with_capacity(layout.fields.len());
        for (field, &Field { kind, has_times, .. }) in layout.fields.iter().enumerate() {
            let value = next()?;
            let (timestamps, ttls) = if has_times { (next()?, next()?) } else { (None, None) };
            let Some(value) = value else { continue };
            let mut add = |value, timestamp: &Value, ttl: &Value| {
                let stamp = Stamp { timestamp: number(timestamp)?, expires: number(ttl)?.map(|ttl| asked + ttl) };
                cells.push(Cell { field, value, stamp });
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

    /// Whether it stands only for the static cells of a partition with no rows.
    pub fn is_static_only(&self) -> bool {
        self.key.last().is_some_and(Option::is_none)
    }
}
