//! `terrace-bench vectors`: the load rate, the query rate and the recall of `ANN OF`.
//!
//! Each server has one core. It is loaded, compacted and queried: without a filter, and with filters that pass a half and
//! a hundredth of the rows. Then a tenth of the rows get other vectors and a tenth are deleted, and it is queried again with
//! no compaction. The queries are vectors that are in no row. Recall is against an exact search.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::MB;
use clap::Args;

use super::samples::Samples;
use super::trial::{Servers, Trial};
use crate::compare::Node;
use crate::options;
use crate::report::{mebibytes, number};

const QUERIES: u32 = 200;
const NEAREST: usize = 10;
/// A row's tag is its key modulo this.
const TAGS: u32 = 100;

/// Measures vector search beside Cassandra
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    servers: Servers,
    /// The numbers of vectors
    #[arg(long, value_delimiter = ',', default_value = "100000", value_parser = options::count().range(2000..=100_000_000))]
    rows: Vec<u32>,
    /// The length of a vector
    #[arg(long, default_value_t = 384, value_parser = options::count().range(2..=8192))]
    dimension: u32,
    /// A file of vectors as little-endian floats, with 200 more than there are rows [default: generated ones]
    #[arg(long, value_name = "FILE")]
    embeddings: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let dimension = arguments.dimension as usize;
    arguments.servers.measure(&arguments.rows, |trial, rows| {
        let samples = match &arguments.embeddings {
            Some(path) => Samples::read(path, dimension, (rows + QUERIES) as usize)?,
            None => Samples::generate(dimension, (rows + QUERIES) as usize),
        };
        // Cassandra fails a write if more threads add to its graph at once than it has cores, plus one.
        if matches!(trial.node, Node::Cassandra(_)) {
            trial.writes_in_flight = 2;
        }
        let mut table = VectorTable { trial, samples, rows: (0..rows).map(Some).collect() };
        table.load(dimension)?;
        table.search("No filter", TAGS)?;
        table.search("Half of the rows", TAGS / 2)?;
        table.search("A hundredth of the rows", 1)?;
        table.change()?;
        table.search("After updates and deletions", TAGS)?;
        table.search("... half of the rows", TAGS / 2)?;
        let memory = trial.node.process().peak_resident()?;
        trial.record("Peak memory", mebibytes(memory));
        Ok(())
    })
}

struct VectorTable<'a> {
    trial: &'a mut Trial,
    samples: Samples,
    /// The sample that each row has, unless it is deleted.
    rows: Vec<Option<u32>>,
}

impl VectorTable<'_> {
    fn load(&mut self, dimension: usize) -> Result<()> {
        self.trial.run(&[
            &format!("CREATE TABLE bench.items (k int PRIMARY KEY, tag int, v vector<float, {dimension}>)"),
            "CREATE INDEX ON bench.items (v) USING 'sai'",
            "CREATE INDEX ON bench.items (tag) USING 'sai'",
        ])?;
        let count = self.rows.len() as u32;
        let loading =
            self.trial.write("INSERT INTO bench.items (k, tag, v) VALUES (?, ?, ?)", 0..count, |request, k| {
                request.int(k).int(k % TAGS).value(&self.samples.serialized(k));
            })?;
        let rates =
            [loading, loading + self.trial.compact()?].map(|time| number(f64::from(count) / time.as_secs_f64()));
        self.trial.record("Rows loaded a second / with a full compaction", rates.join(" / "));
        self.trial.record("MB on disk", number(self.trial.node.disk_bytes()? as f64 / MB as f64));
        Ok(())
    }

    /// One row in ten is deleted, and another takes its vector.
    fn change(&mut self) -> Result<()> {
        let deleted = (0..self.rows.len() as u32 - 1).filter(|k| k.wrapping_mul(0x9E37_79B9) < u32::MAX / 10);
        self.trial.write("UPDATE bench.items SET v = ? WHERE k = ?", deleted.clone(), |request, k| {
            request.value(&self.samples.serialized(k)).int(k + 1);
        })?;
        self.trial.write("DELETE FROM bench.items WHERE k = ?", deleted.clone(), |request, k| _ = request.int(k))?;
        deleted.clone().for_each(|k| self.rows[k as usize + 1] = Some(k));
        deleted.for_each(|k| self.rows[k as usize] = None);
        Ok(())
    }

    /// Searches the rows whose tags are below `tags`.
    fn search(&mut self, name: &str, tags: u32) -> Result<()> {
        let first = self.rows.len() as u32;
        let sample_of = |k: u32| self.rows.get(k as usize).copied().flatten().filter(|_| k % TAGS < tags);
        let queries = Vec::from_iter(first..first + QUERIES);
        let thresholds = self.samples.thresholds(&queries, (0..first).filter_map(sample_of), NEAREST);
        let vectors: Vec<_> = queries.iter().map(|&query| self.samples.serialized(query)).collect();
        let filter = if tags < TAGS { format!("WHERE tag < {tags}") } else { String::new() };
        let statement = format!("SELECT k FROM bench.items {filter} ORDER BY v ANN OF ? LIMIT {NEAREST}");
        // The right rows in the latest answer to each query.
        let mut hits = vec![None; QUERIES as usize];
        let bind =
            |request: &mut crate::client::RequestBuffer, n: u32| _ = request.value(&vectors[(n % QUERIES) as usize]);
        let rate = self.trial.query(&statement, bind, |n, keys| {
            let query = (n % QUERIES) as usize;
            ensure!(keys.iter().all(|&k| sample_of(k).is_some()), "a row was found that is deleted or filtered out");
            let is_right = |&sample: &u32| self.samples.cosine(sample, queries[query]) >= thresholds[query];
            hits[query] = Some(keys.iter().filter_map(|&k| sample_of(k)).filter(is_right).count());
            Ok(())
        })?;
        let recall = hits.iter().flatten().sum::<usize>() as f64 / (hits.iter().flatten().count() * NEAREST) as f64;
        self.trial.record(
            &format!("{name}: queries a second / recall"),
            format!("{} / {recall:.3}", number(rate.per_second)),
        );
        Ok(())
    }
}
