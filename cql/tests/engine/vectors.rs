//! `ANN OF` against an exact search of a model: in memtables, flushed files and graphs, with filters and after changes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use terrace_cql::{Options, Value};

use crate::node::Node;

const DIMENSION: usize = 12;
type Vector = [f32; DIMENSION];

struct Fixture {
    node: Node,
    rng: Rng,
    function: &'static str,
    model: BTreeMap<i32, Vector>,
}

impl Fixture {
    async fn new(function: &'static str) -> Self {
        let statements = [
            &format!("CREATE TABLE t (p int, k int, tag int, v vector<float, {DIMENSION}>, PRIMARY KEY (p, k))"),
            &format!("CREATE INDEX ON t (v) USING 'sai' WITH OPTIONS = {{'similarity_function': '{function}'}}"),
            "CREATE INDEX ON t (tag) USING 'sai'",
        ];
        Self { node: Node::with(&statements).await, rng: Rng::with_seed(1), function, model: BTreeMap::new() }
    }

    fn vector(&mut self) -> Vector {
        std::array::from_fn(|_| self.rng.f32() - 0.5)
    }

    /// A row is in the partition `k % 7`, and has the tag `k % 100`.
    async fn put(&mut self, keys: impl Iterator<Item = i32>, using: &str) {
        let (engine, text) =
            (self.node.engine.clone(), format!("INSERT INTO t (p, k, tag, v) VALUES (?, ?, ?, ?) {using}"));
        let id = engine.prepare(&self.node.session, &text, None).unwrap().id;
        for k in keys {
            let (vector, ints) = (self.vector(), [k % 7, k, k % 100].map(i32::to_be_bytes));
            let bytes = vector.map(f32::to_be_bytes).concat();
            let values: Vec<_> = ints.iter().map(|it| &it[..]).chain([&bytes[..]]).map(Value::Bytes).collect();
            engine.execute(&self.node.session, &id, &Options { values: &values, ..Options::default() }).await.unwrap();
            self.model.insert(k, vector);
        }
    }

    fn distance(&self, a: &Vector, b: &Vector) -> f32 {
        let dot = |a: &Vector, b: &Vector| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        match self.function {
            "cosine" => -dot(a, b) / dot(a, a).sqrt(),
            "dot_product" => -dot(a, b),
            _ => dot(a, a) - 2.0 * dot(a, b),
        }
    }

    /// Checks the recall at 10 under several filters, and that the table is not scanned.
    async fn check(&mut self, stage: &str) {
        type Accepts = fn(i32) -> bool;
        let filters: [(_, Accepts); 5] = [
            ("", |_| true),
            ("WHERE tag < 50", |k| k % 100 < 50),
            ("WHERE tag = 3", |k| k % 100 == 3),
            ("WHERE p = 2", |k| k % 7 == 2),
            ("WHERE p = 2 AND k < 900", |k| k % 7 == 2 && k < 900),
        ];
        for (clause, passes) in filters {
            let (scans, mut hits) = (self.node.store.scans.load(Relaxed), 0);
            for _ in 0..10 {
                let target = self.vector();
                let mut exact: Vec<_> = self
                    .model
                    .iter()
                    .filter(|(k, _)| passes(**k))
                    .map(|(k, v)| (self.distance(v, &target), *k))
                    .collect();
                exact.sort_by(|a, b| a.0.total_cmp(&b.0));
                let found = self
                    .node
                    .select(&format!("SELECT k FROM t {clause} ORDER BY v ANN OF {target:?} LIMIT 10"), None)
                    .await;
                let ranks: Vec<_> =
                    found.iter().map(|row| exact.iter().position(|it| Some(it.1) == row[0]).unwrap()).collect();
                assert!(ranks.len() == exact.len().min(10) && ranks.is_sorted(), "{stage} {clause}: {ranks:?}");
                hits += 10 - ranks.iter().filter(|&&rank| rank >= 10).count();
            }
            assert!(hits >= 95, "{} {stage} {clause}: recall {hits}%", self.function);
            assert_eq!(self.node.store.scans.load(Relaxed), scans);
        }
    }
}

#[tokio::test]
async fn the_nearest_rows_are_found_wherever_they_lie() {
    for (function, rows) in [("cosine", 7000), ("euclidean", 1500), ("dot_product", 1500)] {
        let mut fixture = Fixture::new(function).await;
        fixture.put(0..rows, "").await;
        fixture.check("in a memtable").await;
        fixture.node.flush();
        fixture.check("flushed").await;
        fixture.node.compact();
        fixture.check("compacted").await;

        fixture.put((0..rows).step_by(3), "").await;
        fixture.node.flush();
        fixture.node.load("DELETE FROM t WHERE p = ? AND k = ?", (0..rows).step_by(4).map(|k| [k % 7, k])).await;
        fixture.model.retain(|k, _| k % 4 != 0);
        fixture.check("after updates and deletions").await;

        fixture.put((0..rows).filter(|k| k % 5 > 0), "USING TTL 1").await;
        fixture.model.retain(|k, _| k % 5 == 0);
        fixture.node = fixture.node.restart().await.restart().await;
        fixture.check("after most have expired").await;
    }
}
