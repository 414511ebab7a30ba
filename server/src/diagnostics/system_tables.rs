//! The rows of `system_views`, `system.compaction_history` and `system.top_partitions`. As in Cassandra, they describe one node.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::{Value, json};
use terrace_cql::NodeTables;
use terrace_cql::diagnostics::partition_key_text;
use terrace_storage::diagnostics::Distribution;
use terrace_storage::store::{self, StoreFuture};
use terrace_storage::{Database, PartitionMeasure, TaskStatus};

use super::TableFigures;
use super::cache::Reads;
use crate::native::ClientInfo;
use crate::node::Node;

const MIB: u64 = 1 << 20;
/// Cassandra's defaults for `system.top_partitions`: how many it lists, and from what size and number of tombstones.
const TRACKED: (usize, u64, u64) = (10, MIB, 5_000);

impl NodeTables for Node {
    fn rows<'a>(&'a self, table: &'a str) -> StoreFuture<'a, Vec<Value>> {
        Box::pin(async move {
            Ok(match table {
                "caches" => caches(self),
                "clients" => self.service.clients.list().iter().map(client).collect(),
                "compaction_history" => compaction_history(self),
                "disk_usage" => disk_usage(self),
                "queries" => queries(self).await,
                "settings" => settings(self),
                "snapshots" => from_disk(self, snapshots).await?,
                "sstable_tasks" => self.database.tasks().iter().map(|task| sstable_task(self, task)).collect(),
                "streaming" => streaming(self),
                "thread_pools" => thread_pools(self),
                "top_partitions" => top_partitions(self).await?,
                _ => per_table(self, table),
            })
        })
    }
}

async fn from_disk<T: Send + 'static>(
    node: &Node,
    read: impl FnOnce(&Database) -> T + Send + 'static,
) -> store::Result<T> {
    let busy = || store::Error::Overloaded("earlier searches still wait for the disk".into());
    let (permit, database) =
        (node.monitor.searches.clone().try_acquire_owned().map_err(|_| busy())?, node.database.clone());
    tokio::task::spawn_blocking(move || (read(&database), permit).0).await.map_err(|_| busy())
}

/// The keyspace and the rest of a name in storage.
fn split(name: &str) -> (&str, &str) {
    name.split_once('.').unwrap_or(("system", name))
}

/// A time UUID that is always the same for the same arguments.
fn time_uuid(micros: i64, identity: impl Hash) -> String {
    const TICKS_BEFORE_1970: u64 = 122_192_928_000_000_000;
    let mut hasher = DefaultHasher::new();
    identity.hash(&mut hasher);
    let [a, b, node @ ..] = hasher.finish().to_be_bytes();
    let ticks = TICKS_BEFORE_1970.wrapping_add_signed(micros.wrapping_mul(10));
    uuid::Builder::from_gregorian_timestamp(ticks, u16::from_be_bytes([a, b]), &node).into_uuid().to_string()
}

fn per_table(node: &Node, view: &str) -> Vec<Value> {
    let (seconds, _) = node.monitor.recent();
    let latency = |it: &Distribution| {
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|share| it.percentile(share) as f64 / 1e3);
        json!({"count": it.count, "p50th_ms": p50, "p99th_ms": p99, "max_ms": max, "per_second": it.recent as f64 / seconds})
    };
    let counts = |it: &Distribution| json!({"count": it.count, "p50th": it.percentile(0.5), "p99th": it.percentile(0.99), "max": it.percentile(1.0)});
    let row = |table: TableFigures| {
        let mut row = match view {
            "coordinator_read_latency" => latency(&table.reads),
            "coordinator_scan_latency" => latency(&table.scans),
            "coordinator_write_latency" => latency(&table.writes),
            "local_read_latency" => latency(&table.local.reads),
            "local_scan_latency" => latency(&table.local.scans),
            "local_write_latency" => latency(&table.local.writes),
            "rows_per_read" => counts(&table.rows),
            "tombstones_per_read" => counts(&table.tombstones),
            "max_partition_size" => json!({"mebibytes": table.max_partition_bytes.div_ceil(MIB)}),
            "max_sstable_size" => json!({"mebibytes": table.max_sstable_bytes.div_ceil(MIB)}),
            _ => return None,
        };
        (row["keyspace_name"], row["table_name"]) = (table.keyspace.into(), table.table.into());
        Some(row)
    };
    TableFigures::of(node, &node.all_tables()).into_iter().filter_map(row).collect()
}

/// A table's size includes its indexes.
fn disk_usage(node: &Node) -> Vec<Value> {
    let tables = node.all_tables().into_iter().filter_map(|id| node.engine.table(id));
    let mut sizes: BTreeMap<_, _> = tables.map(|table| ((table.keyspace.clone(), table.name.clone()), 0)).collect();
    for table in node.database.status().tables {
        let (keyspace, rest) = split(&table.name);
        let name = rest.split('.').next().unwrap_or(rest);
        sizes.entry((keyspace.into(), name.into())).and_modify(|size| *size += table.sstable_bytes);
    }
    let row = |((keyspace, table), bytes): (_, u64)| json!({"keyspace_name": keyspace, "table_name": table, "mebibytes": bytes.div_ceil(MIB)});
    sizes.into_iter().map(row).collect()
}

fn caches(node: &Node) -> Vec<Value> {
    let (status, sizes, (seconds, before)) =
        (node.database.status().cache, *node.cache_sizes.lock(), node.monitor.recent());
    let now = Reads::from(status.reads);
    let tier = |name, (capacity, size, entries): (u64, u64, usize), counts: fn(Reads) -> (u64, u64)| {
        let ((hits, requests), earlier) = (counts(now), counts(before));
        let rate = |count: u64, earlier| (count.saturating_sub(earlier) as f64 / seconds) as u64;
        json!({
            "name": name, "capacity_bytes": capacity, "size_bytes": size, "entry_count": entries.min(i32::MAX as usize),
            "hit_count": hits, "request_count": requests, "hit_ratio": hits as f64 / requests as f64,
            "recent_hit_rate_per_second": rate(hits, earlier.0), "recent_request_rate_per_second": rate(requests, earlier.1),
        })
    };
    let (index_bytes, files) = node.database.index_cache_usage();
    vec![
        tier("rows", (sizes.ram as u64, status.ram_bytes as u64, status.ram_entries), |it| (it.ram_hits, it.count())),
        tier("ssd_rows", (sizes.ssd, status.ssd_live_bytes, status.ssd_entries), |it| {
            (it.ssd_hits, it.ssd_hits + it.misses)
        }),
        json!({"name": "keys", "capacity_bytes": sizes.index, "size_bytes": index_bytes, "entry_count": files}),
    ]
}

fn client(client: &ClientInfo) -> Value {
    let address = client.address.ip().to_canonical();
    json!({
        "address": address, "port": client.address.port(), "hostname": address, "connection_stage": client.stage,
        "client_options": client.options, "driver_name": client.options.get("DRIVER_NAME"),
        "driver_version": client.options.get("DRIVER_VERSION"), "keyspace_name": client.keyspace,
        "protocol_version": client.protocol_version, "request_count": client.requests,
        "ssl_enabled": client.tls_protocol.is_some(), "ssl_protocol": client.tls_protocol,
        "ssl_cipher_suite": client.tls_cipher_suite, "username": client.user.as_deref().unwrap_or("anonymous"),
    })
}

async fn queries(node: &Node) -> Vec<Value> {
    let running = node.service.clients.running().await.into_iter();
    let rows = running.map(|it| {
        let [queued, running] = [it.queued, it.running].map(|time| time.as_micros() as u64);
        let name = format!("{}#{}", it.client, it.stream);
        json!({"thread_id": name, "queued_micros": queued, "running_micros": running, "task": it.text})
    });
    rows.collect()
}

/// A setting that Cassandra has is listed under both names.
fn settings(node: &Node) -> Vec<Value> {
    let rows = node.settings.list().into_iter().flat_map(|setting| {
        let names = setting.cassandra_name.into_iter().chain([setting.name]);
        names.map(move |name| json!({"name": name, "value": setting.value}))
    });
    rows.collect()
}

fn snapshots(database: &Database) -> Vec<Value> {
    let rows = database.snapshots().into_iter().flat_map(|snapshot| {
        database.snapshot_tables(&snapshot.name).unwrap_or_default().into_iter().map(move |(name, bytes, own_bytes)| {
            let (keyspace, table) = split(&name);
            json!({
                "name": snapshot.name, "keyspace_name": keyspace, "table_name": table, "ephemeral": false,
                "created_at": snapshot.taken.saturating_mul(1000), "size_on_disk": bytes, "true_size": own_bytes,
                "expires_at": snapshot.expires.map(|seconds| seconds.saturating_mul(1000)),
            })
        })
    });
    rows.collect()
}

fn sstable_task(node: &Node, TaskStatus { task, number, sstables, .. }: &TaskStatus) -> Value {
    let (keyspace, table) = split(&task.table);
    json!({
        "keyspace_name": keyspace, "table_name": table, "task_id": time_uuid(*number as i64, node.engine.host_id()),
        "kind": task.kind, "completion_ratio": task.done, "progress": (task.done * task.bytes as f64) as u64,
        "total": task.bytes, "total_compressed": task.bytes, "unit": "bytes", "sstables": sstables,
        "target_directory": node.data_dir.to_string_lossy(),
    })
}

fn streaming(node: &Node) -> Vec<Value> {
    let (own, mut rows) = (node.public_address(), Vec::new());
    for leader in node.cluster.iter().flat_map(|cluster| cluster.status().nodes) {
        for transfer in leader.transfers.iter().filter(|transfer| own == transfer.to || own == leader.cql_address) {
            let (done, all) = (transfer.sent_bytes, transfer.about_bytes.max(transfer.sent_bytes));
            let (peer, [received, to_receive], [sent, to_send]) = if own == transfer.to {
                (leader.cql_address, [done, all], [0; 2])
            } else {
                (transfer.to, [0; 2], [done, all])
            };
            rows.push(json!({
                "id": time_uuid(0, (&transfer.what, transfer.to)), "operation": format!("Move {}", transfer.what),
                "status": "start", "follower": own != transfer.to, "peers": [peer],
                "progress_percentage": 100.0 * done as f64 / all.max(1) as f64,
                "bytes_received": received, "bytes_to_receive": to_receive, "bytes_sent": sent, "bytes_to_send": to_send,
            }));
        }
    }
    rows
}

/// The pools that Cassandra has go by its names. No pool blocks its callers.
fn thread_pools(node: &Node) -> Vec<Value> {
    let row = |name, active: usize, limit: usize, pending: usize, completed: u64| {
        json!({
            "name": name, "active_tasks": active, "active_tasks_limit": limit, "pending_tasks": pending,
            "completed_tasks": completed, "blocked_tasks": 0, "blocked_tasks_all_time": 0,
        })
    };
    let of_storage = node.database.thread_pools().into_iter().map(|pool| {
        let name = match pool.name {
            "disk-read" => "ReadStage",
            "ssd-read" => "SsdReadStage",
            "flush" => "MemtableFlushWriter",
            "compaction" => "CompactionExecutor",
            other => other,
        };
        row(name, pool.active, pool.limit, pool.pending, pool.completed)
    });
    let (runtime, service) = (tokio::runtime::Handle::current().metrics(), &node.service);
    let (active, completed) = (service.clients.in_flight(), service.metrics.totals().count());
    let requests =
        row("Native-Transport-Requests", active, runtime.num_workers(), runtime.global_queue_depth(), completed);
    of_storage.chain([requests]).collect()
}

fn compaction_history(node: &Node) -> Vec<Value> {
    let rows = node.database.compaction_history().into_iter().map(|it| {
        let (keyspace, table) = split(&it.table);
        json!({
            "id": time_uuid(it.at, &it.table), "keyspace_name": keyspace, "columnfamily_name": table,
            "compacted_at": it.at / 1000, "bytes_in": it.bytes_in, "bytes_out": it.bytes_out,
            "compaction_properties": {"compaction_type": "Compaction"},
        })
    });
    rows.collect()
}

async fn top_partitions(node: &Node) -> store::Result<Vec<Value>> {
    let (count, least_size, least_tombstones) = TRACKED;
    let search = move |database: &Database| {
        let mut found = Vec::new();
        for (table, maxima) in database.table_maxima() {
            for (kind, by, greatest, least) in [
                ("SIZES", PartitionMeasure::Size, maxima.partition_bytes, least_size),
                ("TOMBSTONES", PartitionMeasure::Tombstones, maxima.partition_tombstones, least_tombstones),
            ] {
                if greatest >= least {
                    let top = database.top_partitions(&[table], by, count, least);
                    found.push((table, kind, top.into_iter().filter(move |it| it.amount >= least)));
                }
            }
        }
        found
    };
    let rows = from_disk(node, search).await?.into_iter().filter_map(|(table, kind, top)| {
        let (table, now) = (node.engine.table(table)?, jiff::Timestamp::now().as_millisecond());
        let top: Vec<_> = top.map(|it| (partition_key_text(&table, &it.key), it.amount)).collect();
        Some(json!({"keyspace_name": table.keyspace, "table_name": table.name, "top_type": kind, "last_update": now, "top": top}))
    });
    Ok(rows.collect())
}
