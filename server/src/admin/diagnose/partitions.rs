//! `tablestats` and `toppartitions`.

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Args;
use serde::Serialize;
use terrace_cql::diagnostics::Sampler;

use super::missing;
use crate::admin::client::Client;
use crate::admin::command::Output;
use crate::admin::report;
use crate::admin::scope::Scope;
use crate::diagnostics::partitions::{Partition, Partitions, Samples};
use crate::diagnostics::questions::Answers;
use crate::diagnostics::status::Table;
use crate::text_table::{TextTable, printable};

const DEFAULT_MILLIS: u64 = 10_000;

#[derive(Args)]
pub struct Sampling {
    /// KEYSPACE TABLE MILLISECONDS. Without names, all tables; without a time, 10 seconds
    #[arg(num_args = 0..=3, value_name = "ARGUMENT")]
    arguments: Vec<String>,
    /// How many partitions to show
    #[arg(short = 'k', default_value_t = 10, value_name = "COUNT")]
    count: usize,
    /// How many partitions each node keeps count of. More is more exact
    #[arg(short = 's', default_value_t = 256, value_name = "CAPACITY")]
    capacity: usize,
    /// Some of READS, WRITES, WRITE_SIZE, CAS_CONTENTIONS, LOCAL_READ_TIME, READ_ROW_COUNT, READ_TOMBSTONE_COUNT and
    /// READ_SSTABLE_COUNT, with commas between them [default: all]
    #[arg(short = 'a', value_name = "SAMPLERS")]
    samplers: Option<String>,
}

/// A table of this node, with those of the cluster's notable partitions that lie in it.
#[derive(Serialize)]
struct TableStats<'a> {
    #[serde(flatten)]
    table: &'a Table,
    largest_partitions: Vec<&'a Partition>,
    most_tombstones: Vec<&'a Partition>,
}

/// The tables need no credential, so they are shown even if the partitions cannot be.
pub fn table_stats(client: &Client<'_>, scope: &Scope) -> Result<Output> {
    let tables = scope.choose(client.status()?.tables, |table| &table.name)?;
    let (top, note) = match client.query::<Answers<Partitions>>("partitions", &scope.parameters()) {
        Ok(answers) => {
            let note = missing(&answers);
            (answers.nodes.into_iter().fold(Partitions::default(), |sum, (_, more)| sum.plus(more)), note)
        }
        Err(error) => {
            (Partitions::default(), format!("\nNo partitions are named: {}\n", printable(&error.to_string())))
        }
    };
    let stats = tables.iter().map(|table| {
        let [largest_partitions, most_tombstones] =
            [&top.largest, &top.most_tombstones].map(|top| top.iter().filter(|it| it.table == table.name).collect());
        TableStats { table, largest_partitions, most_tombstones }
    });
    Output::of(stats.collect::<Vec<_>>(), |_| {
        let largest = list("largest partitions", "size", &top.largest, |it| ByteSize(it.amount).to_string());
        let deleted = list("most tombstones", "tombstones", &top.most_tombstones, |it| it.amount.to_string());
        [report::tables(&tables), largest, deleted, note].concat()
    })
}

fn list(title: &str, unit: &str, partitions: &[Partition], amount: impl Fn(&Partition) -> String) -> String {
    let mut output = TextTable::new(&[title, unit, "key"], &[1]);
    partitions.iter().for_each(|partition| output.row([&partition.table, &amount(partition), &partition.key]));
    if partitions.is_empty() { String::new() } else { format!("\n{output}") }
}

impl Sampling {
    pub fn run(&self, client: &Client<'_>) -> Result<Output> {
        let (names, millis) = match &self.arguments[..] {
            [names @ .., last] if names.len() == 2 || last.parse::<u64>().is_ok() => {
                (names, last.parse().context("the duration must be a number of milliseconds")?)
            }
            names => (names, DEFAULT_MILLIS),
        };
        let [keyspace, table] = [0, 1].map(|place| names.get(place).filter(|name| *name != "*").cloned());
        let own = [
            ("millis", Some(millis.to_string())),
            ("capacity", Some(self.capacity.to_string())),
            ("samplers", self.samplers.clone()),
        ];
        let parameters = [&own[..], &Scope { keyspace, table }.parameters()].concat();
        let answers: Answers<Samples> = client.post("toppartitions", &parameters)?;
        let (note, has_failed, mut samples) = (missing(&answers), answers.nodes.is_empty(), Samples::new());
        for (sampler, partitions) in answers.nodes.into_iter().flat_map(|(_, samples)| samples) {
            samples.entry(sampler).or_default().extend(partitions);
        }
        samples.values_mut().for_each(|all| *all = Partition::top(all.drain(..), u64::saturating_add, self.count));
        Ok(Output::of(samples, |samples| note + &report_samples(samples))?
            .failing_if(has_failed, "no node has sampled"))
    }
}

fn report_samples(samples: &Samples) -> String {
    let section = |(sampler, partitions): (&Sampler, &Vec<Partition>)| {
        let (title, unit) = match sampler {
            Sampler::Reads => ("most reads", "reads"),
            Sampler::Writes => ("most writes", "writes"),
            Sampler::WriteSize => ("most written", "bytes"),
            Sampler::CasContentions => ("most contended", "waits"),
            Sampler::LocalReadTime => ("longest reading", "µs"),
            Sampler::ReadRowCount => ("most rows read", "rows"),
            Sampler::ReadTombstoneCount => ("most tombstones read", "tombstones"),
            _ => ("most SSTables read", "SSTables"),
        };
        let amount = |it: &Partition| match it.error {
            0 => it.amount.to_string(),
            error => format!("{} to {}", it.amount.saturating_sub(error), it.amount),
        };
        list(title, unit, partitions, amount)
    };
    let text: String = samples.iter().map(section).collect();
    text.strip_prefix('\n').unwrap_or("no request was sampled\n").into()
}
