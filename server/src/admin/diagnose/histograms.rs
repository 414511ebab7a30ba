//! `tablehistograms` and `proxyhistograms`.

use std::collections::BTreeMap;

use anyhow::Result;
use bytesize::ByteSize;
use terrace_storage::diagnostics::Distribution;

use super::missing;
use crate::admin::client::Client;
use crate::admin::command::Output;
use crate::admin::report::wait;
use crate::admin::scope::Scope;
use crate::diagnostics::questions::Answers;
use crate::diagnostics::{Latencies, TableFigures};
use crate::text_table::TextTable;

const PERCENTILES: [(&str, f64); 6] =
    [("50%", 0.5), ("75%", 0.75), ("95%", 0.95), ("98%", 0.98), ("99%", 0.99), ("max", 1.0)];

/// A heading, a distribution, and how its values are shown.
type Column<'a> = (&'static str, &'a Distribution, fn(u64) -> String);

pub fn of_tables(client: &Client<'_>, scope: &Scope) -> Result<Output> {
    let answers: Answers<Vec<TableFigures>> = client.query("tablehistograms", &scope.parameters())?;
    let (note, mut tables) = (missing(&answers), BTreeMap::<_, TableFigures>::new());
    for figures in answers.nodes.into_iter().flat_map(|(_, tables)| tables) {
        let sum = match tables.remove(&figures.name()) {
            Some(sum) => sum.plus(&figures),
            None => figures,
        };
        tables.insert(sum.name(), sum);
    }
    let report = |it: &TableFigures| {
        let columns: [Column<'_>; 6] = [
            ("read", &it.reads, latency),
            ("write", &it.writes, latency),
            ("scan", &it.scans, latency),
            ("SSTables", &it.sstables, count),
            ("rows", &it.rows, count),
            ("tombstones", &it.tombstones, count),
        ];
        format!(
            "{}largest partition in an SSTable: {}\n",
            percentiles(&it.name(), columns),
            ByteSize(it.max_partition_bytes)
        )
    };
    Output::of(tables.into_values().collect::<Vec<_>>(), |tables| match &tables[..] {
        [] => note + "no such table has been used since the start\n",
        tables => note + &tables.iter().map(report).collect::<Vec<_>>().join("\n"),
    })
}

pub fn of_nodes(answers: &Answers<Latencies>) -> String {
    let reports = answers.nodes.iter().map(|(node, it)| {
        let columns = [
            ("read", &it.reads),
            ("write", &it.writes),
            ("scan", &it.scans),
            ("conditional", &it.conditional_writes),
            ("disk read", &it.disk_reads),
            ("log sync", &it.log_syncs),
        ];
        percentiles(&node.to_string(), columns.map(|(heading, values)| (heading, values, latency as _)))
    });
    missing(answers) + &reports.collect::<Vec<_>>().join("\n")
}

fn percentiles(title: &str, columns: [Column<'_>; 6]) -> String {
    let mut output = TextTable::new(&[&[title][..], &columns.map(|column| column.0)].concat(), &[1, 2, 3, 4, 5, 6]);
    let mut row = |name: &str, [a, b, c, d, e, f]: [String; 6]| output.row([&name, &a, &b, &c, &d, &e, &f]);
    for (name, share) in PERCENTILES {
        row(
            name,
            columns
                .map(|(_, values, show)| if values.count == 0 { "-".into() } else { show(values.percentile(share)) }),
        );
    }
    row("count", columns.map(|(_, values, _)| count(values.count)));
    output.to_string()
}

fn latency(micros: u64) -> String {
    wait(micros as f64 / 1e6)
}

fn count(count: u64) -> String {
    count.to_string()
}
