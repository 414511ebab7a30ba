//! `kill -9` under load, again and again, with memtables so small that most kills fall in a flush or a compaction.
//!
//! Each writer has its own partitions and one statement in flight. So after a kill they must be as its acknowledged
//! statements left them, or as the next one would. `TERRACE_KILLS=200` chooses how many kills there are.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fastrand::Rng;

use crate::support::mid_load::{STRIDE, WRITERS, kill_in_mid_load};
use crate::support::{connect, line_set, random_text, start};

const SCHEMA: [&str; 5] = [
    "CREATE TABLE t (k int, c int, v int, w int, l list<int>, pad text, PRIMARY KEY (k, c)) WITH gc_grace_seconds = 1",
    "CREATE INDEX ON t (v)",
    "CREATE INDEX ON t (w) USING 'sai'",
    "CREATE TABLE mirror (k int, c int, v int, PRIMARY KEY (k, c))",
    "CREATE TABLE n (k int PRIMARY KEY, n counter)",
];
const PARTITIONS: u64 = 16;
const ROWS: u64 = 12;
const VALUES: u64 = 4;

/// The number of the statement that set a row, and its list.
type Row = (Option<u64>, Vec<u64>);

/// What one writer's partitions hold.
#[derive(Clone, Default)]
struct Model {
    /// By `k` and `c`.
    rows: BTreeMap<(u64, u64), Row>,
    mirror: BTreeMap<(u64, u64), u64>,
    counters: BTreeMap<u64, u64>,
}

impl Model {
    /// Applies the statement with this number, and returns its text.
    fn apply(&mut self, number: u64) -> String {
        let mut rng = Rng::with_seed(number);
        let (k, c, v) = (writer_of(number) * PARTITIONS + rng.u64(..PARTITIONS), rng.u64(..ROWS), number % VALUES);
        let row = format!("WHERE k = {k} AND c = {c}");
        let update = format!("UPDATE t SET v = {v}, w = {v}, pad = '{}' {row}", pad(number));
        let mut delete = |rows: std::ops::Range<u64>, condition: &str| {
            self.rows.retain(|key, _| key.0 != k || !rows.contains(&key.1));
            format!("DELETE FROM t WHERE k = {k} {condition}")
        };
        match rng.u8(..50) {
            0 => delete(0..ROWS, ""),
            1..3 => delete(c..c + 3, &format!("AND c >= {c} AND c < {}", c + 3)),
            3..8 => delete(c..c + 1, &format!("AND c = {c}")),
            8..16 => {
                *self.counters.entry(k).or_default() += 1 + c;
                format!("UPDATE n SET n = n + {} WHERE k = {k}", 1 + c)
            }
            16..22 => {
                self.rows.entry((k, c)).or_default().1.push(number);
                format!("UPDATE t SET l = l + [{number}] {row}")
            }
            22..34 => {
                self.rows.entry((k, c)).or_default().0 = Some(number);
                self.mirror.insert((k, c), number);
                format!("BEGIN BATCH {update}; UPDATE mirror SET v = {number} {row} APPLY BATCH")
            }
            _ => {
                self.rows.entry((k, c)).or_default().0 = Some(number);
                update
            }
        }
    }

    /// The rows that each of the [`queries`] should give.
    fn answers(&self) -> Vec<BTreeSet<String>> {
        let row = |((k, c), (set, list)): (&(u64, u64), &Row)| {
            let list = if list.is_empty() { "null".into() } else { format!("{list:?}") };
            format!("{k}, {c}, {list}, {}", set.map_or("null".into(), |number| format!("'{}'", pad(number))))
        };
        let with = |v| {
            let rows = self.rows.iter().filter(|(_, (set, _))| set.is_some_and(|number| number % VALUES == v));
            rows.map(|((k, c), _)| format!("{k}, {c}")).collect()
        };
        let tables = [
            self.rows.iter().map(row).collect(),
            self.mirror.iter().map(|((k, c), v)| format!("{k}, {c}, {v}")).collect(),
            self.counters.iter().map(|(k, n)| format!("{k}, {n}")).collect(),
        ];
        tables.into_iter().chain((0..VALUES).flat_map(|v| [with(v), with(v)])).collect()
    }
}

/// `t` is read by key, so that it comes through the row cache.
fn queries() -> Vec<String> {
    let keys: Vec<_> = (0..WRITERS * PARTITIONS).map(|k| k.to_string()).collect();
    let by_key = format!("SELECT k, c, l, pad FROM t WHERE k IN ({})", keys.join(", "));
    let by_index =
        (0..VALUES).flat_map(|v| ["v", "w"].map(|column| format!("SELECT k, c FROM t WHERE {column} = {v}")));
    [by_key, "SELECT k, c, v FROM mirror".into(), "SELECT k, n FROM n".into()].into_iter().chain(by_index).collect()
}

fn writer_of(number: u64) -> u64 {
    number / STRIDE % WRITERS
}

fn pad(number: u64) -> String {
    random_text(number, 400)
}

#[test]
fn writes_deletes_counters_batches_and_indexes_are_as_acknowledged_after_each_kill() -> Result<()> {
    let kills = std::env::var("TERRACE_KILLS").map_or(Ok(4), |kills| kills.parse())?;
    let settings =
        ["memtable.size=64KiB", "commitlog.segment_size=64KiB", "cache.ram_size=256KiB", "cache.ssd_size=4MiB"];
    let mut server = start(&settings, &SCHEMA)?;
    let (mut models, mut statements, mut in_maintenance) = (vec![Model::default(); WRITERS as usize], 0, 0);
    for kill in 0..kills {
        server.set(["commitlog.sync=periodic", "commitlog.sync=group"][kill as usize % 2]);
        let statement = |number| Model::default().apply(number);
        let acknowledged = kill_in_mid_load(&mut server, kill, Rng::with_seed(kill).u64(20..500), statement)?;
        statements += acknowledged.len();
        in_maintenance += u32::from(server.log().contains("unfinished or replaced"));

        let mut connection = connect(&server)?;
        let found = queries().iter().map(|query| line_set(&mut connection, query)).collect::<Result<Vec<_>>>()?;
        for (writer, model) in (0..WRITERS).zip(&mut models) {
            let own = acknowledged.iter().filter(|&&number| writer_of(number) == writer);
            let next = (kill * WRITERS + writer) * STRIDE + own.map(|&number| model.apply(number)).count() as u64;
            let is_own = |line: &&String| {
                line.split(',').next().and_then(|k| k.parse().ok()).map(|k: u64| k / PARTITIONS) == Some(writer)
            };
            let found: Vec<BTreeSet<_>> =
                found.iter().map(|lines| lines.iter().filter(is_own).cloned().collect()).collect();
            if model.answers() != found {
                let in_doubt = model.apply(next);
                assert_eq!(found, model.answers(), "after kill {kill}, with this in doubt: {in_doubt}");
            }
        }
    }
    println!(
        "{kills} kills, {in_maintenance} of them in a flush or a compaction; {statements} statements acknowledged"
    );
    Ok(())
}
