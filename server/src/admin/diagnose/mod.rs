//! The commands of `terrace admin` that look for the cause of a problem. Most of them cover the whole cluster.
//!
//! `partitions`, `histograms` and `clients` each have the commands about those.

mod clients;
mod histograms;
mod partitions;

use std::cmp::Reverse;
use std::net::SocketAddr;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Subcommand;
use terrace_storage::FinishedCompaction;

use super::client::Client;
use super::command::Output;
use super::report::time;
use super::scope::Scope;
use crate::diagnostics::questions::Answers;
use crate::native::SlowQuery;
use crate::text_table::{TextTable, printable};

#[derive(Subcommand)]
#[command(rename_all = "lower")]
pub enum Diagnose {
    /// Show each table's size, reads and writes, the largest partitions, and those with the most tombstones
    #[command(alias = "cfstats")]
    TableStats(Scope),
    /// Sample the cluster's requests for a while, and show the busiest partitions
    #[command(alias = "profileload")]
    TopPartitions(partitions::Sampling),
    /// Show the percentiles of each table's latencies, and of what its reads pass
    #[command(alias = "cfhistograms")]
    TableHistograms(Scope),
    /// Show the percentiles of each node's requests, disk reads and syncs
    ProxyHistograms,
    /// Show who is connected, the busiest first
    ClientStats(clients::Listing),
    /// Show the latest slow queries, and where their time went
    SlowQueries,
    /// Show the nodes that keep a partition
    GetEndpoints {
        keyspace: String,
        table: String,
        /// The partition key, with colons between its parts
        #[arg(allow_hyphen_values = true)]
        key: String,
    },
    /// Show the node's latest compactions
    CompactionHistory,
}

impl Diagnose {
    pub fn run(&self, client: &Client<'_>) -> Result<Output> {
        match self {
            Self::TableStats(scope) => partitions::table_stats(client, scope),
            Self::TopPartitions(sampling) => sampling.run(client),
            Self::TableHistograms(scope) => histograms::of_tables(client, scope),
            Self::ProxyHistograms => Output::of(client.query("proxyhistograms", &[])?, histograms::of_nodes),
            Self::ClientStats(listing) => Output::of(client.query("clients", &[])?, |answers| listing.report(answers)),
            Self::SlowQueries => Output::of(client.query("slowqueries", &[])?, slow_queries),
            Self::GetEndpoints { keyspace, table, key } => {
                let name =
                    [("keyspace", keyspace), ("table", table), ("key", key)].map(|(it, text)| (it, Some(text.clone())));
                let nodes: Vec<SocketAddr> = client.query("endpoints", &name)?;
                Output::of(nodes, |nodes| nodes.iter().map(|node| node.ip().to_string() + "\n").collect())
            }
            Self::CompactionHistory => {
                Output::of(client.query::<Vec<_>>("compactionhistory", &[])?, |it| compactions(it))
            }
        }
    }
}

/// A line for each node that is left out of a report.
fn missing<T>(answers: &Answers<T>) -> String {
    let line = |(node, problem): &(_, String)| printable(&format!("WARNING: {node} is left out: {problem}")) + "\n";
    answers.missing.iter().map(line).collect()
}

fn slow_queries(answers: &Answers<Vec<SlowQuery>>) -> String {
    let mut all: Vec<_> = answers.nodes.iter().flat_map(|(node, all)| all.iter().map(move |it| (node, it))).collect();
    all.sort_by_key(|(_, query)| query.at);
    let mut text = missing(answers) + if all.is_empty() { "no query has been slow\n" } else { "" };
    for (node, SlowQuery { at, millis, client, query, partition, profile, .. }) in all {
        text += &format!("{}  {millis} ms on {node}, from {client}\n  {}\n", time(*at), printable(query));
        partition.iter().for_each(|key| text += &format!("  partition: {}\n", printable(key)));
        text += &format!("  {}\n", printable(profile));
    }
    text
}

fn compactions(history: &[FinishedCompaction]) -> String {
    let mut output = TextTable::new(&["finished", "table", "read", "wrote", "took"], &[2, 3, 4]);
    let mut history: Vec<_> = history.iter().collect();
    history.sort_by_key(|compaction| Reverse(compaction.at));
    for it in history {
        let took = format!("{:.1} s", it.millis as f64 / 1e3);
        output.row([&time(it.at / 1000), &it.table, &ByteSize(it.bytes_in), &ByteSize(it.bytes_out), &took]);
    }
    output.to_string()
}
