//! The text that `terrace admin` prints.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use terrace_cluster::{NodeStatus, Transfer};

use super::snapshots::Snapshot;
use crate::diagnostics::cache::{Cache, Prediction};
use crate::diagnostics::status::{Compactions, Status, Table, Task};
use crate::text_table::{TextTable, printable};

pub fn status(status: &Status, problems: &[String]) -> String {
    let warnings: String = problems.iter().map(|it| printable(it) + "\n\n").collect();
    let nodes = status.cluster.as_ref().map_or_else(|| standalone(status), cluster);
    let mut tables = TextTable::new(&["table", "SSTables", "on disk", "in memory", "partitions"], &[1, 2, 3, 4]);
    for Table { name, sstables, sstable_bytes, memtable_bytes, partitions, .. } in &status.tables {
        tables.row([name, sstables, &ByteSize(*sstable_bytes), &ByteSize(*memtable_bytes), partitions]);
    }
    format!("Terrace {}\n\n{warnings}{nodes}\n{}{tables}", status.headline(), backups(&status.backups))
}

fn backups(status: &terrace_backup::Status) -> String {
    let time = |time: Option<_>| time.map_or("never".into(), terrace_backup::format_time);
    let (last, archived) = (time(status.last_backup), time(status.archived_until));
    let line = |url: &String| format!("last backup: {last}; log archived until: {archived}; in {}\n\n", printable(url));
    status.url.as_ref().map(line).unwrap_or_default()
}

fn standalone(status: &Status) -> String {
    let mut nodes = TextTable::new(&["node", "state", "load", "host id", "datacenter", "rack"], &[2]);
    let Status { cql_address, state, host_id, datacenter, rack, .. } = status;
    nodes.row([cql_address, state, &load(status), host_id, datacenter, rack]);
    nodes.to_string()
}

fn cluster(cluster: &terrace_cluster::Status) -> String {
    let mut nodes =
        TextTable::new(&["node", "state", "load", "slices", "leads", "host id", "rack", "tier"], &[2, 3, 4]);
    let mut transfers = TextTable::new(&["moving", "led by", "to", "sent", "of about"], &[3, 4]);
    for node in &cluster.nodes {
        let NodeStatus { cql_address, state, sstable_bytes, leads, host_id, rack, .. } = node;
        nodes.row([
            cql_address,
            state,
            &ByteSize(*sstable_bytes),
            &slices(node),
            leads,
            host_id,
            rack,
            &node.tier.name(),
        ]);
        for Transfer { what, to, sent_bytes, about_bytes } in &node.transfers {
            transfers.row([what, cql_address, to, &ByteSize(*sent_bytes), &ByteSize(*about_bytes)]);
        }
    }
    let mut text = nodes.to_string();
    if cluster.moving > 0 {
        text += &format!("\n{} of {} groups are moving\n", cluster.moving, cluster.groups);
    }
    if cluster.nodes.iter().any(|node| !node.transfers.is_empty()) {
        text += &format!("\n{transfers}");
    }
    text
}

/// How many slices a node has, and how many it is to have if that differs.
pub fn slices(NodeStatus { replicas, wanted_replicas, .. }: &NodeStatus) -> String {
    if replicas == wanted_replicas { replicas.to_string() } else { format!("{replicas} -> {wanted_replicas}") }
}

fn load(status: &Status) -> ByteSize {
    ByteSize(status.tables.iter().map(|table| table.sstable_bytes).sum())
}

pub fn info(status: &Status) -> String {
    let mut output = TextTable::new(&[], &[]);
    output.row([&"version", &status.version]);
    output.row([&"state", &status.state]);
    output.row([&"host id", &status.host_id]);
    output.row([&"cluster", &status.cluster_name]);
    output.row([&"datacenter", &status.datacenter]);
    output.row([&"rack", &status.rack]);
    output.row([&"uptime", &status.uptime()]);
    output.row([&"CQL", &format!("{}, connections: {}", status.cql_address, status.connections)]);
    output.row([&"memory", &ByteSize(status.resident_bytes)]);
    output.row([&"load", &format!("{}, with {} free", load(status), ByteSize(status.free_disk_bytes))]);
    output.row([&"snapshots", &format!("{}, holding {}", status.snapshots, ByteSize(status.snapshot_bytes))]);
    output.row([&"commit log", &ByteSize(status.commitlog_bytes)]);
    output.row([&"memtables", &ByteSize(status.memtable_bytes)]);
    for (tier, (name, _, share)) in
        [&status.cache.ram, &status.cache.ssd].into_iter().zip(status.cache.recent.by_source())
    {
        let usage = format!("{}, entries: {}, recent reads: {}", ByteSize(tier.bytes), tier.entries, percent(share));
        output.row([&format!("{name} cache"), &usage]);
    }
    if let written_back @ 1.. = status.tables.iter().map(|table| table.write_back_bytes).sum() {
        output.row([&"write-back", &format!("{} only on the fast device", ByteSize(written_back))]);
    }
    output.row([&"catalogue", &format!("column sets: {}", status.catalogue_entries)]);
    output.to_string()
}

pub fn tables(tables: &[Table]) -> String {
    let heading = ["table", "SSTables", "on disk", "compressed to", "in memory", "partitions", "reads", "writes"];
    let mut output = TextTable::new(&heading, &[1, 2, 3, 4, 5, 6, 7]);
    for Table { name, sstables, sstable_bytes, data_bytes, memtable_bytes, partitions, reads, writes, .. } in tables {
        let ratio = if *data_bytes == 0 { "-".into() } else { percent(*sstable_bytes as f64 / *data_bytes as f64) };
        output.row([
            name,
            sstables,
            &ByteSize(*sstable_bytes),
            &ratio,
            &ByteSize(*memtable_bytes),
            partitions,
            reads,
            writes,
        ]);
    }
    output.to_string()
}

pub fn compactions(Compactions { pending, running, paused }: &Compactions) -> String {
    let mut output = TextTable::new(&["running", "table", "size", "done", "left"], &[2, 3, 4]);
    for task in running {
        output.row([&task.kind, &task.table, &ByteSize(task.bytes), &percent(task.done), &time_left(task)]);
    }
    let paused = if paused.is_empty() { String::new() } else { format!("paused: {}\n", printable(&paused.join(", "))) };
    format!(
        "pending: {pending}\n{paused}{}",
        if running.is_empty() { "running: 0\n".into() } else { format!("\n{output}") }
    )
}

pub fn time_left(task: &Task) -> String {
    let seconds = (task.done >= 0.01).then(|| (task.seconds * (1.0 - task.done) / task.done).ceil() as u64);
    seconds.map_or("unknown".into(), |seconds| humantime::format_duration(Duration::from_secs(seconds)).to_string())
}

pub fn snapshots(snapshots: &[Snapshot]) -> String {
    let mut output = TextTable::new(&["snapshot", "taken", "expires", "size", "own size", "tables"], &[3, 4]);
    for Snapshot { name, taken, expires, tables, bytes, own_bytes, problem, .. } in snapshots {
        let tables = match &tables[..] {
            [first, second, rest @ ..] if rest.len() > 1 => format!("{first}, {second} and {} more", rest.len()),
            few => few.join(", "),
        };
        match problem {
            Some(problem) => output.row([name, &"", &"", &"", &"", problem]),
            None => {
                let expires = expires.as_deref().unwrap_or("never");
                output.row([name, taken, &expires, &ByteSize(*bytes), &ByteSize(*own_bytes), &tables]);
            }
        }
    }
    if snapshots.is_empty() { "there are no snapshots\n".into() } else { output.to_string() }
}

/// A time in milliseconds since 1970, to the second.
pub fn time(millis: i64) -> String {
    jiff::Timestamp::from_second(millis.div_euclid(1000)).unwrap_or_default().to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

pub fn wait(seconds: f64) -> String {
    if seconds < 1e-3 { format!("{:.0} µs", seconds * 1e6) } else { format!("{:.1} ms", seconds * 1e3) }
}

/// The text of `terrace admin cache`.
impl fmt::Display for Cache {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warnings().try_for_each(|warning| writeln!(out, "{warning}\n"))?;
        writeln!(out, "served by      recent reads   share   since the start")?;
        for ((name, recent, share), (_, total, _)) in self.recent.by_source().into_iter().zip(self.total.by_source()) {
            writeln!(out, "{name:10} {recent:>16} {:>7} {total:>17}", percent(share))?;
        }
        writeln!(out, "\nmean wait for a device  {}", wait(self.mean_wait_seconds))?;
        writeln!(
            out,
            "admission to the SSD    read threshold {}, write threshold {}",
            self.read_threshold, self.write_threshold
        )?;
        if let Some(allowance) = self.ssd_write_allowance_bytes {
            writeln!(out, "write budget in hand    {}", ByteSize(allowance))?;
        }
        for (tier, predictions) in self.predictions_by_tier().filter(|_| self.recent.count() > 0) {
            writeln!(out, "\n{tier} tier of   hit ratio   mean wait   (predicted)")?;
            for Prediction { scale, size_bytes, hit_ratio, mean_wait_seconds, .. } in predictions {
                let (size, note) =
                    (ByteSize(*size_bytes).to_string(), if *scale == 1.0 { "   its size now" } else { "" });
                writeln!(out, "{size:>11} {:>11} {:>11}{note}", percent(*hit_ratio), wait(*mean_wait_seconds))?;
            }
        }
        Ok(())
    }
}
