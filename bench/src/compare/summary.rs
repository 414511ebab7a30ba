//! The report of a comparison: Markdown tables, and charts.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::chart::Chart;
use super::results::{CPU, P50, P99, P999, Pair, Part, Results, ServerKind, Statistic, THROUGHPUT};
use crate::cassandra;
use crate::load::Workload;
use crate::measurement::{Measurement, median};
use crate::report::{heading_text, mebibytes, number, percent, row_text};

const LIMIT: &str = "limit";
const SECTIONS: [(Part, &str, &[Statistic]); 5] = [
    (Part::Pipelined, "Pipelined, with periodic sync", &[THROUGHPUT, CPU]),
    (Part::Synced, "Pipelined, syncing before each reply", &[THROUGHPUT, CPU]),
    (Part::Latency, "At half of Cassandra's top rate", &[P50, P99, P999]),
    (Part::Ycsb, "Stock YCSB", &[THROUGHPUT, CPU]),
    (Part::YcsbWarmUp, "Stock YCSB, while its client warms up", &[THROUGHPUT, CPU]),
];

/// Prints the report, and writes it and its charts to a folder.
pub fn publish(results: &Results, folder: &Path) -> Result<()> {
    let write = |name: &str, text: &str| {
        fs::write(folder.join(name), text).with_context(|| format!("cannot write {}", folder.join(name).display()))
    };
    let mut report = markdown(results);
    print!("{report}");
    for (name, chart) in charts(results) {
        if let Some(svg) = chart.svg() {
            write(name, &svg)?;
            report += &format!("\n![{}]({name})\n", chart.title);
        }
    }
    eprintln!("the report and its charts are in {}", folder.display());
    write("report.md", &report)
}

fn markdown(results: &Results) -> String {
    let mut text = format!(
        "# Terrace and Apache Cassandra {}\n\n{}.\nFigures are medians, ± half of the range of the runs. \
         Cassandra's is that of the better of its settings that were measured. A ratio says how many times better Terrace is.\n",
        cassandra::VERSION,
        conditions(results)
    );
    for (part, title, statistics) in SECTIONS.into_iter().filter(|&(part, ..)| !results.workloads(part).is_empty()) {
        text += &format!("\n## {title}\n");
        let rows = compared(results, part).map(|name| {
            (label(name), statistics.iter().map(|&statistic| results.pair(part, name, statistic)).collect::<Vec<_>>())
        });
        text += &ratios("Workload", &statistics.iter().map(|statistic| statistic.name).collect::<Vec<_>>(), rows);
        let terrace = |name| results.pair(part, name, THROUGHPUT).terrace;
        if let Some((reads, limit)) = terrace("c").zip(terrace(LIMIT)).filter(|_| part == Part::Pipelined) {
            let (share, limit) = (percent(reads / limit), number(limit));
            text += &format!("\nOn workload C, Terrace reaches {share} of the responder's {limit} a second.\n");
        }
        text += &details(results, part);
    }

    text += "\n## Memory, disk and starting\n";
    text += &ratios("Size", &["MiB"], footprint(results).into_iter().map(|(label, pair)| (label, vec![pair])));
    let starts = || results.starts.iter();
    if let Some((seconds, memory)) = median(starts().map(|it| it.seconds)).zip(starts().map(|it| it.memory).max()) {
        let (millis, memory) = (number(seconds * 1e3), mebibytes(memory));
        text += &format!("\nWith no data, Terrace answers {millis} ms after it is started, and idles in {memory}.\n");
    }
    text
}

fn conditions(results: &Results) -> String {
    format!("One core of {}, with the client on another; {} rows of 1 KB", results.machine, number(results.rows.into()))
}

/// The workloads that both servers run.
fn compared(results: &Results, part: Part) -> impl Iterator<Item = &str> {
    results.workloads(part).into_iter().filter(|&name| name != LIMIT)
}

/// A table with three columns for each measure.
fn ratios(subject: &str, statistics: &[&str], rows: impl Iterator<Item = (String, Vec<Pair>)>) -> String {
    let columns: Vec<_> = statistics.iter().map(|name| format!("{name}: Terrace")).collect();
    let columns = columns.iter().flat_map(|first| [first.as_str(), "Cassandra", "Ratio"]);
    let mut text = heading_text(&std::iter::once(subject).chain(columns).collect::<Vec<_>>());
    for (label, pairs) in rows {
        let cells = pairs.into_iter().flat_map(|pair| {
            let ratio = pair.times_better().map(|ratio| format!("{}x", number(ratio)));
            let figure = |value: Option<f64>, spread: Option<f64>| {
                Some(number(value?) + &spread.map(|spread| format!(" ±{:.0}%", 100.0 * spread)).unwrap_or_default())
            };
            [figure(pair.terrace, pair.spreads[0]), figure(pair.cassandra, pair.spreads[1]), ratio]
                .map(Option::unwrap_or_default)
        });
        text += &row_text(std::iter::once(label).chain(cells));
    }
    text
}

/// Every figure of every server.
fn details(results: &Results, part: Part) -> String {
    let mut text = Measurement::heading("Workload and server (runs × seconds)");
    for name in results.workloads(part) {
        for entry in results.entries.iter().filter(|entry| entry.part == part && entry.workload == name) {
            let server = if name == LIMIT { "the responder" } else { entry.server.name() };
            let cache = if entry.uses_row_cache && entry.server != ServerKind::Terrace { ", row cache" } else { "" };
            let subject = format!("{name}: {server}{cache} ({} × {})", entry.runs.len(), entry.seconds);
            text.extend(Measurement::median(&entry.runs).map(|measurement| measurement.row(&subject)));
        }
    }
    text
}

fn footprint(results: &Results) -> Vec<(String, Pair)> {
    let in_mebibytes = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    let peak = |server: ServerKind| {
        let entries = results.entries.iter().filter(|entry| entry.server == server);
        entries.flat_map(|entry| &entry.runs).filter_map(|run| run.memory).max().map(in_mebibytes)
    };
    let disk = |server| results.disk.get(&server).copied().map(in_mebibytes);
    vec![("Peak resident memory".into(), Pair::of(false, peak)), ("The rows on disk".into(), Pair::of(false, disk))]
}

fn charts(results: &Results) -> [(&'static str, Chart); 5] {
    let all = |part, statistic| -> Vec<_> {
        compared(results, part).map(|name| (label(name), results.pair(part, name, statistic))).collect()
    };
    let mut headline: Vec<_> = ["c", "uncached", "a", "updates"]
        .map(|name| (label(name), results.pair(Part::Pipelined, name, THROUGHPUT)))
        .into();
    headline.push(("A, syncing before each reply".into(), results.pair(Part::Synced, "a", THROUGHPUT)));
    let in_flight = format!("; {} requests in flight", results.in_flight);
    let chart = |title, note: &str, one_scale, pairs| {
        let scale = if one_scale { "" } else { "; each pair to its own scale" };
        Chart { title, note: format!("{}{note}{scale}", conditions(results)), one_scale, pairs }
    };
    let latency = "p99 latency at half of Cassandra's top rate, in microseconds";
    [
        ("headline.svg", chart("Operations a second, pipelined, on YCSB's mixes", &in_flight, true, headline)),
        (
            "throughput.svg",
            chart("Operations a second, pipelined", &in_flight, false, all(Part::Pipelined, THROUGHPUT)),
        ),
        ("latency.svg", chart(latency, "", true, all(Part::Latency, P99))),
        (
            "ycsb.svg",
            chart("Server CPU for each operation of stock YCSB, in microseconds", "", false, all(Part::Ycsb, CPU)),
        ),
        ("footprint.svg", chart("Memory and disk, in MiB", "", false, footprint(results))),
    ]
}

fn label(name: &str) -> String {
    Workload::from_str(name, true).map_or(name, |workload| workload.label()).to_owned()
}
