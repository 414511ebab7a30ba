//! Time series in wide partitions: appends, and reads of the newest rows.
//!
//! A partition has one append in flight at most, so its rows never have a gap, and a read must begin at the last
//! acknowledged row or a later one.

use std::collections::VecDeque;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use terrace_conformance::client::{Connection, Prepared, Reader};

use super::{Key, Pace, Script, seeded_rng};
use crate::client::{self, Answer, RequestBuffer, Rows};

/// The rows that a load puts in each partition.
pub const PARTITION_ROWS: u32 = 500;
/// Columns besides the key.
pub const COLUMNS: usize = 5;
/// The table's definition.
pub const DEFINITION: &str = "key text, time timestamp, field0 bigint, field1 bigint, field2 bigint, field3 bigint, \
                              field4 bigint, PRIMARY KEY (key, time)";
const FIELDS: &str = "time, field0, field1, field2, field3, field4";
const TABLE: &str = "readings";
const START_MILLIS: u64 = 1_700_000_000_000;
const STEP_MILLIS: u64 = 10_000;
/// The rows that a read asks for.
const NEWEST: u32 = 10;

/// The clustering key of a partition's row.
pub fn time(index: u32) -> u64 {
    START_MILLIS + u64::from(index) * STEP_MILLIS
}

/// A value in the partition with this [`Key::id`]: a level, a steady rise, and four bits of noise.
pub fn value(id: u64, index: u32, column: usize) -> u64 {
    let mut series = seeded_rng(id, column);
    let (level, rise) = (series.u64(..1_000_000), series.u64(1..=100));
    level + rise * u64::from(index) + seeded_rng(series.u64(..), index as usize).u64(..16)
}

/// Creates the table, and appends until it has `rows` rows in whole partitions.
pub fn load(address: SocketAddr, rows: u32, pace: Pace) -> Result<()> {
    client::create_table(address, TABLE, DEFINITION)?;
    let mut connection = client::connect(address)?;
    let script = Series { full_at: PARTITION_ROWS, ..Series::prepare(&mut connection, rows, 0)? };
    pace.run(connection, "loading time series", script).map(drop)
}

/// One request.
#[derive(Clone, Copy)]
pub enum Step {
    /// Adds a row to a partition.
    Append(u32),
    /// Reads the newest rows of a partition. The second number is how many it is known to have.
    Newest(u32, u32),
}

/// The script. Appends go to each partition in turn, and reads to any.
pub struct Series {
    insert: Prepared,
    select: Prepared,
    read_percent: u8,
    /// The acknowledged rows of each partition.
    lengths: Vec<u32>,
    /// The partitions with no append in flight.
    idle: VecDeque<u32>,
    /// A partition of this length gets no more appends.
    full_at: u32,
    random: Rng,
}

impl Series {
    /// Prepares the statements, and finds where each partition ends.
    pub fn prepare(connection: &mut Connection, rows: u32, read_percent: u8) -> Result<Self> {
        let partitions = 0..rows.div_ceil(PARTITION_ROWS);
        let newest = |key: &str, limit| {
            format!("SELECT {FIELDS} FROM bench.{TABLE} WHERE key = {key} ORDER BY time DESC LIMIT {limit}")
        };
        let length = |partition| {
            let last = connection.run(&newest(&format!("'user{}'", Key::of(partition).id), 1))?.rows.pop();
            last.map_or(Ok(0), |row| Ok(index_of(row.first().and_then(Option::as_deref))? + 1))
        };
        let lengths = partitions.clone().map(length).collect::<Result<_>>()?;
        let insert = format!("INSERT INTO bench.{TABLE} (key, {FIELDS}) VALUES (?, ?, ?, ?, ?, ?, ?)");
        Ok(Self {
            insert: client::prepare(connection, &insert)?,
            select: client::prepare(connection, &newest("?", NEWEST))?,
            read_percent,
            lengths,
            idle: partitions.collect(),
            full_at: u32::MAX,
            random: Rng::new(),
        })
    }
}

impl Script for Series {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        if self.random.u8(..100) < self.read_percent {
            let partition = self.random.usize(..self.lengths.len());
            return Some(Step::Newest(partition as u32, self.lengths[partition]));
        }
        let has_room = |&partition: &u32| self.lengths[partition as usize] < self.full_at;
        std::iter::from_fn(|| self.idle.pop_front()).find(has_room).map(Step::Append)
    }

    fn write(&mut self, step: Step, request: &mut RequestBuffer) {
        match step {
            Step::Append(partition) => {
                let (key, index) = (Key::of(partition), self.lengths[partition as usize]);
                request.execute(&self.insert).value(key.bytes()).long(time(index));
                for column in 0..COLUMNS {
                    request.long(value(key.id, index, column));
                }
            }
            Step::Newest(partition, _) => {
                request.execute(&self.select).value(Key::of(partition).bytes());
            }
        }
    }

    fn check(&mut self, step: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        match (step, answer) {
            (Step::Append(partition), Answer::Done) => {
                self.lengths[partition as usize] += 1;
                self.idle.push_back(partition);
            }
            (Step::Newest(partition, known), Answer::Rows(rows)) => {
                check_newest(Key::of(partition).id, known, self.lengths[partition as usize] + 1, rows)?;
            }
            _ => bail!("a request got the wrong kind of answer"),
        }
        Ok(None)
    }

    fn timed_out(&mut self, step: Step) -> bool {
        !Self::is_read(step)
    }

    fn is_read(step: Step) -> bool {
        matches!(step, Step::Newest(..))
    }
}

fn long(cell: Option<&[u8]>) -> Result<u64> {
    Ok(u64::from_be_bytes(cell.context("a time series has a null")?.try_into()?))
}

fn index_of(time: Option<&[u8]>) -> Result<u32> {
    Ok((long(time)?.wrapping_sub(START_MILLIS) / STEP_MILLIS).try_into()?)
}

/// Fails unless these are the newest rows of a partition that has from `least` to `most`.
fn check_newest(id: u64, least: u32, most: u32, mut rows: Rows<'_>) -> Result<()> {
    ensure!(rows.count > 0, "the series user{id} is empty; has it been loaded?");
    let length = index_of(Reader(rows.values.0).bytes()?)? + 1;
    ensure!((least..=most).contains(&length), "the series user{id} has {length} rows, not {least} to {most}");
    ensure!(rows.count == length.min(NEWEST) as usize, "a read of the series user{id} gave {} rows", rows.count);
    for index in (0..length).rev().take(rows.count) {
        for right in std::iter::once(time(index)).chain((0..COLUMNS).map(|column| value(id, index, column))) {
            ensure!(long(rows.values.bytes()?)? == right, "row {index} of the series user{id} is wrong");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_rows_may_not_be_stale_or_have_a_gap() {
        let is_right = |id, indexes: &[u32]| {
            let row = |&index| [time(index)].into_iter().chain((0..COLUMNS).map(move |at| value(id, index, at)));
            let cell = |number: u64| [&8_i32.to_be_bytes()[..], &number.to_be_bytes()].concat();
            let bytes: Vec<u8> = indexes.iter().flat_map(row).flat_map(cell).collect();
            check_newest(7, 3, 4, Rows { count: indexes.len(), values: Reader(&bytes) }).is_ok()
        };
        assert!(is_right(7, &[2, 1, 0]) && is_right(7, &[3, 2, 1, 0]));
        assert!(!is_right(7, &[1, 0]) && !is_right(7, &[4, 3, 2, 1, 0]) && !is_right(7, &[3, 1, 0]));
        assert!(!is_right(7, &[2, 0, 1]) && !is_right(8, &[2, 1, 0]));
    }
}
