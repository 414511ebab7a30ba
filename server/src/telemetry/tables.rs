//! The metrics of each table. They are worked out at each scrape, so they go when the table goes.

use std::fmt;

use terrace_storage::TableStatus;

use crate::diagnostics::TableFigures;

type Measure = fn(&TableStatus) -> u64;
type Figure = fn(&TableFigures) -> f64;

const METRICS: [(&str, &str, Measure); 6] = [
    ("terrace_table_reads_total", "Pieces of partitions and pages of scans read.", |table| table.reads),
    ("terrace_table_writes_total", "Updates of partitions.", |table| table.writes),
    ("terrace_table_sstables", "Live SSTables.", |table| table.sstables as u64),
    ("terrace_table_sstable_bytes", "Size of live SSTables on disk.", |table| table.sstable_bytes),
    ("terrace_table_memtable_bytes", "Memory taken by memtables.", |table| table.memtable_bytes as u64),
    ("terrace_table_partitions", "Partitions, counted once for each SSTable that has them.", |table| table.partitions),
];

const FIGURES: [(&str, &str, Figure); 5] = [
    ("terrace_table_read_p99_seconds", "Of the recent reads by key that this node coordinated.", |table| {
        table.reads.percentile(0.99) as f64 / 1e6
    }),
    ("terrace_table_write_p99_seconds", "Of the recent writes that this node coordinated.", |table| {
        table.writes.percentile(0.99) as f64 / 1e6
    }),
    ("terrace_table_read_tombstones_p99", "Tombstones that a recent read passed.", |table| {
        table.tombstones.percentile(0.99) as f64
    }),
    ("terrace_table_max_partition_bytes", "The largest partition of one SSTable.", |table| {
        table.max_partition_bytes as f64
    }),
    ("terrace_table_max_partition_tombstones", "The most tombstones of a partition in one SSTable.", |table| {
        table.max_partition_tombstones as f64
    }),
];

/// Displays the metrics of these tables.
pub struct Series<'a>(pub &'a [TableStatus], pub &'a [TableFigures]);

impl fmt::Display for Series<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels: Vec<_> = self.0.iter().map(|table| labels(&table.name)).collect();
        for (name, help, measure) in METRICS.into_iter().filter(|_| !self.0.is_empty()) {
            super::heading(out, name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)?;
            self.0
                .iter()
                .zip(&labels)
                .try_for_each(|(table, labels)| writeln!(out, "{name}{{{labels}}} {}", measure(table)))?;
        }
        let labels: Vec<_> = self.1.iter().map(|table| self::labels(&table.name())).collect();
        for (name, help, figure) in FIGURES.into_iter().filter(|_| !self.1.is_empty()) {
            super::heading(out, name, "gauge", help)?;
            let mut series = self.1.iter().zip(&labels);
            series.try_for_each(|(table, labels)| writeln!(out, "{name}{{{labels}}} {}", figure(table)))?;
        }
        Ok(())
    }
}

fn labels(name: &str) -> String {
    let escaped = name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    let pairs = ["keyspace", "table", "index"].into_iter().zip(escaped.splitn(3, '.'));
    pairs.map(|(label, value)| format!("{label}=\"{value}\"")).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_cannot_leave_its_label() {
        assert_eq!(super::labels("k.t"), r#"keyspace="k",table="t""#);
        assert_eq!(super::labels("k.t.a.\"}\\\n"), r#"keyspace="k",table="t",index="a.\"}\\\n""#);
    }
}
