//! `terrace-bench indexes`: what indexes and views cost to write, and what searches cost as a table grows.
//!
//! Each server has one core. Every answer is checked for its number of rows.

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;

use super::trial::{Servers, TooManyTimeouts, Trial};
use crate::client::RequestBuffer;
use crate::options;
use crate::report::number;

const COLUMNS: &str = "k int PRIMARY KEY, active int, n int, state int, name text";
/// So many rows stay in their first state.
const LEFT_BEHIND: u32 = 5;

/// Measures secondary indexes and materialized views beside Cassandra
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    servers: Servers,
    /// The numbers of rows
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000", value_parser = options::count().range(1000..=100_000_000))]
    rows: Vec<u32>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    arguments.servers.measure(&arguments.rows, measure)
}

fn measure(trial: &mut Trial, rows: u32) -> Result<()> {
    let view = "CREATE MATERIALIZED VIEW bench.by_n AS SELECT * FROM bench.t WHERE k IS NOT NULL AND n IS NOT NULL \
        PRIMARY KEY (n, k)";
    // The first load also warms the server.
    load(trial, rows, &[])?;
    let plain = load(trial, rows, &[])?;
    trial.record("Inserts a second: a plain table", plain);
    let with_view = load(trial, rows, &[view])?;
    trial.record("... with a view", with_view);
    trial.run(&["DROP MATERIALIZED VIEW bench.by_n"])?;

    let indexes = ["active", "n", "state"].map(|column| format!("CREATE INDEX ON bench.t ({column}) USING 'sai'"));
    let indexed = load(trial, rows, &indexes.each_ref().map(String::as_str))?;
    trial.record("... with three indexes", indexed);
    let spread = move |number: u32| number.wrapping_mul(7919) % (rows - 20);
    let range = move |request: &mut RequestBuffer, number| _ = request.int(spread(number)).int(spread(number) + 20);
    search(
        trial,
        "CPU µs: `active = 1 AND n >= ? AND n < ?`, as loaded",
        "active = 1 AND n >= ? AND n < ?",
        range,
        10,
    )?;
    trial.compact()?;
    search(trial, "... compacted", "active = 1 AND n >= ? AND n < ?", range, 10)?;
    search(trial, "... `n = ?`", "n = ?", |request, number| _ = request.int(spread(number)), 1)?;

    trial.write("UPDATE bench.t SET state = 1 WHERE k = ?", LEFT_BEHIND..rows, |request, k| _ = request.int(k))?;
    let start = Instant::now();
    let first =
        trial.run(&["SELECT k FROM bench.t WHERE state = 0"]).map(|()| number(start.elapsed().as_secs_f64() * 1e6));
    trial
        .record("... `state = 0`, which all rows but five have left: the first query", first.unwrap_or("fails".into()));
    trial.settle()?;
    search(trial, "... the later ones", "state = 0", |_, _| (), LEFT_BEHIND as usize)?;

    trial.run(&["CREATE CUSTOM INDEX ON bench.t (name) USING 'org.apache.cassandra.index.sasi.SASIIndex' \
        WITH OPTIONS = {'mode': 'CONTAINS'}"])?;
    trial.compact()?;
    let pattern =
        |request: &mut RequestBuffer, number| _ = request.value(format!("%{}%", code(spread(number))).as_bytes());
    search(trial, "... `name LIKE '%…%'` by SASI", "name LIKE ?", pattern, 1)?;

    trial.write("DELETE FROM bench.t WHERE k = ?", 0..rows, |request, k| _ = request.int(k))?;
    trial.run(&["ALTER TABLE bench.t WITH gc_grace_seconds = 0"])?;
    (0..2).try_for_each(|_| trial.compact().map(drop))?;
    trial.record("KB on disk once all rows are deleted", number(trial.node.table_bytes()? as f64 / 1e3));
    Ok(())
}

/// Eight characters that no other row has.
fn code(k: u32) -> String {
    format!("{:08x}", k.wrapping_mul(0x9E37_79B9))
}

/// Creates the table anew, runs these statements, and returns the rate of its load.
fn load(trial: &Trial, rows: u32, statements: &[&str]) -> Result<String> {
    trial.run(&["DROP TABLE IF EXISTS bench.t", &format!("CREATE TABLE bench.t ({COLUMNS})")])?;
    trial.run(statements)?;
    let time = trial.write(
        "INSERT INTO bench.t (k, active, n, state, name) VALUES (?, ?, ?, 0, ?)",
        0..rows,
        |request, k| {
            request.int(k).int(k % 2).int(k).value(format!("item {} in stock", code(k)).as_bytes());
        },
    )?;
    Ok(number(f64::from(rows) / time.as_secs_f64()))
}

fn search(
    trial: &mut Trial,
    name: &str,
    clause: &str,
    bind: impl Fn(&mut RequestBuffer, u32),
    rows: usize,
) -> Result<()> {
    let rate = trial.query(&format!("SELECT k FROM bench.t WHERE {clause}"), bind, |_, keys| {
        ensure!(keys.len() == rows, "{clause} gave {} rows, and not {rows}", keys.len());
        Ok(())
    });
    match rate {
        Ok(rate) => trial.record(name, number(rate.cpu.as_secs_f64() * 1e6)),
        Err(error) if error.is::<TooManyTimeouts>() => {
            trial.record(name, "times out".to_owned());
            trial.settle()?;
        }
        Err(error) => return Err(error),
    }
    Ok(())
}
