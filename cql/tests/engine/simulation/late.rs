//! Writes whose timestamps lag by more than a grace period, or lead by as much, to a table with every kind of index.
//!
//! Whether such a write is deleted depends on what compaction has purged, so no model predicts it. But every way of
//! reading must give what a scan does, and nothing but a write, the clock or a restart may change that.

use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::Error;

use super::model::Row;
use super::{Simulation, seeds};

const TABLE: &str = "CREATE TABLE IF NOT EXISTS late (k int, j int, c int, s int STATIC, a int, b int, l list<int>, \
                     m map<int, int>, PRIMARY KEY ((k, j), c)) WITH gc_grace_seconds = 0";
const SELECT: &str = "SELECT k, j, c, s, a, b, l, m[0] AS m0, m[1] AS m1 FROM late";
const INDEXED: [&str; 8] = ["j", "c", "s", "a", "b", "l", "keys(m)", "entries(m)"];
/// Each of `k`, `c` and the values is less than this, so that writes often meet.
const FEW: i64 = 2;

#[test]
fn cached_uncached_and_indexed_reads_of_late_writes_agree() {
    for seed in seeds("TERRACE_SEEDS", "0..12") {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed);
        simulation.create_late();
        for _ in 0..400 {
            match simulation.rng.u8(..200) {
                0..2 => simulation.fault(),
                2..10 => simulation.free_space(),
                10..12 => {
                    simulation.restart();
                    simulation.create_late();
                }
                _ => simulation.step_late(),
            }
        }
    }
}

impl Simulation {
    fn create_late(&mut self) {
        self.run_late(TABLE);
        (0..INDEXED.len()).for_each(|index| self.index_late(index));
    }

    fn index_late(&mut self, index: usize) {
        let kind = ["", "USING 'sai'"][self.rng.usize(..2)];
        self.run_late(&format!("CREATE INDEX IF NOT EXISTS late{index} ON late ({}) {kind}", INDEXED[index]));
    }

    fn step_late(&mut self) {
        let mut tables = self.server().database.tables();
        if self.rng.bool() {
            tables.retain(|_| self.rng.bool());
        }
        match self.rng.u8(..100) {
            0..34 => {
                let statement = self.late_write();
                self.run_late(&statement);
            }
            34..60 => self.compare_late(),
            60..68 => self.server().let_tasks_run(),
            68..72 => self.maintain_late(|database| database.step().map(drop)),
            72..86 => self.maintain_late(|database| database.flush(&tables).and_then(|()| database.compact(&tables))),
            86..88 => self.maintain_late(|database| database.flush(&tables)),
            88 => {
                let grace = [0, 0, 5, 100][self.rng.usize(..4)];
                self.run_late(&format!("ALTER TABLE late WITH gc_grace_seconds = {grace}"));
            }
            89 => {
                let index = self.rng.usize(..INDEXED.len());
                self.run_late(&format!("DROP INDEX IF EXISTS late{index}"));
                self.index_late(index);
            }
            _ => _ = self.clock.0.fetch_add([1, 2, 6, 70][self.rng.usize(..4)], Relaxed),
        }
    }

    fn maintain_late(&mut self, work: impl FnOnce(&terrace_storage::Database) -> terrace_storage::Result<()>) {
        let before = self.select_late("", None);
        self.maintain(work);
        if let Some((before, after)) = before.zip(self.select_late("", None)) {
            assert_eq!(after, before, "a flush or a compaction changed an answer");
        }
    }

    fn late_write(&mut self) -> String {
        let [k, c, value, other] = [(); 4].map(|()| self.rng.i64(0..FEW));
        let timestamp = match self.rng.u8(..8) {
            0 => (self.clock.time() + self.rng.i64(-200..200)) * 1_000_000,
            _ => 100 * self.rng.i64(1..5),
        };
        let ttl = [0, 0, 0, 1, 9, 90][self.rng.usize(..6)];
        let (partition, stamp) = (format!("WHERE k = {k} AND j = {k}"), format!("USING TIMESTAMP {timestamp}"));
        let row = format!("{partition} AND c = {c}");
        let update = |change: String, of: &str| format!("UPDATE late {stamp} AND TTL {ttl} SET {change} {of}");
        let delete = |what: &str, of: &str| format!("DELETE {what} FROM late {stamp} {of}");
        match self.rng.u8(..16) {
            0..2 => delete("", &partition),
            2 => delete("", &format!("{partition} AND c >= {c}")),
            3 => delete("", &row),
            4 => delete(["a", "b", "l", "m", "m[0]"][self.rng.usize(..5)], &row),
            5 => delete("s", &partition),
            6 => update(format!("s = {value}"), &partition),
            7 => update(format!("l = l + [{value}], m[{value}] = {other}"), &row),
            8..10 => update(format!("a = {value}, b = {other}"), &row),
            _ => format!(
                "INSERT INTO late (k, j, c, s, a, b, l, m) VALUES ({k}, {k}, {c}, {other}, {value}, {other}, [{value}], \
                 {{{value}: {other}}}) {stamp} AND TTL {ttl}"
            ),
        }
    }

    fn run_late(&mut self, text: &str) {
        match self.server().run(text, &Default::default()) {
            Ok(_) => {}
            Err(Error::Overloaded(_)) if self.may_be_full => {}
            Err(Error::WriteFailure(message)) if message.contains("injected failure") => self.restart(),
            // A fault kept the table from being made.
            Err(Error::Invalid(_)) if text != TABLE && !self.has_late() => self.run_late(TABLE),
            Err(error) => panic!("{text}: {error:?}"),
        }
    }

    fn has_late(&self) -> bool {
        !matches!(self.server().run("SELECT k FROM late LIMIT 1", &Default::default()), Err(Error::Invalid(_)))
    }

    /// The rows, sorted. `None` after a fault.
    fn select_late(&self, restriction: &str, page_size: Option<i32>) -> Option<Vec<Row>> {
        match self.server().select(&format!("{SELECT} {restriction}"), page_size) {
            Ok((mut rows, _)) => {
                rows.sort();
                Some(rows)
            }
            Err(Error::ReadFailure(message)) if message.contains("injected failure") => None,
            Err(Error::Invalid(_)) if !self.has_late() => None,
            Err(error) => panic!("{restriction}: {error:?}"),
        }
    }

    fn compare_late(&mut self) {
        let Some(scanned) = self.select_late("", None) else { return };
        let (value, page_size) = (self.rng.i64(0..FEW), [None, None, Some(1)][self.rng.usize(..3)]);
        let (partition, element) = (format!("k = {value} AND j = {value}"), format!("m{value}"));
        // Each restriction, the column that it looks at, and the least and the greatest value that it wants there.
        let mut queries = vec![
            (partition.clone(), "k", value, value),
            (format!("{partition} BYPASS CACHE"), "k", value, value),
            (format!("b >= {value} ALLOW FILTERING"), "b", value, FEW),
            (format!("l CONTAINS {value} ALLOW FILTERING"), "l", value, value),
            (format!("m CONTAINS KEY {value} ALLOW FILTERING"), &element, 0, FEW),
            (format!("m[0] = {value} ALLOW FILTERING"), "m0", value, value),
        ];
        queries.extend(["j", "c", "s", "a"].map(|it| (format!("{it} = {value} ALLOW FILTERING"), it, value, value)));
        for (restriction, column, least, greatest) in queries {
            let is_wanted =
                |row: &&Row| row.get(column).into_iter().flatten().any(|it| (least..=greatest).contains(it));
            if let Some(found) = self.select_late(&format!("WHERE {restriction}"), page_size) {
                assert_eq!(found, scanned.iter().filter(is_wanted).cloned().collect::<Vec<_>>(), "{restriction}");
            }
        }
    }
}
