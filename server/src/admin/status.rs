//! What a server says of itself. It travels as JSON, and displays as the page that people read.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

/// The state of a running server.
#[derive(Deserialize, Serialize)]
pub struct Status {
    version: String,
    cql_address: SocketAddr,
    uptime_seconds: u64,
    /// Why writes are refused, if they are.
    writes_stopped: Option<String>,
    commitlog_bytes: u64,
    memtable_bytes: u64,
    catalogue_entries: usize,
    ram_cache: Tier,
    ssd_cache: Tier,
    tables: Vec<Table>,
}

#[derive(Deserialize, Serialize)]
struct Tier {
    entries: usize,
    bytes: u64,
}

#[derive(Deserialize, Serialize)]
struct Table {
    name: String,
    sstables: usize,
    sstable_bytes: u64,
    memtable_bytes: u64,
    /// An estimate.
    partitions: u64,
}

impl Status {
    pub fn new(storage: terrace_storage::Status, cql_address: SocketAddr, uptime: Duration) -> Self {
        let table = |table: terrace_storage::TableStatus| Table {
            name: table.name,
            sstables: table.sstables,
            sstable_bytes: table.sstable_bytes,
            memtable_bytes: table.memtable_bytes as u64,
            partitions: table.partitions,
        };
        let mut tables: Vec<_> = storage.tables.into_iter().map(table).collect();
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            cql_address,
            uptime_seconds: uptime.as_secs(),
            writes_stopped: storage.stopped,
            commitlog_bytes: storage.log_bytes,
            memtable_bytes: storage.memtable_bytes as u64,
            catalogue_entries: storage.catalogue_entries,
            ram_cache: Tier { entries: storage.cache.ram_entries, bytes: storage.cache.ram_bytes as u64 },
            ssd_cache: Tier { entries: storage.cache.ssd_entries, bytes: storage.cache.ssd_bytes },
            tables,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        writeln!(out, "Terrace {}, serving CQL on {}, up {uptime}\n", self.version, self.cql_address)?;
        if let Some(reason) = &self.writes_stopped {
            writeln!(out, "WRITES HAVE STOPPED: {reason}\n")?;
        }
        writeln!(out, "commit log  {}", ByteSize(self.commitlog_bytes))?;
        writeln!(out, "memtables   {}", ByteSize(self.memtable_bytes))?;
        for (name, tier) in [("RAM", &self.ram_cache), ("SSD", &self.ssd_cache)] {
            writeln!(out, "{name} cache   {} in {} entries", ByteSize(tier.bytes), tier.entries)?;
        }
        writeln!(out, "catalogue   {} column sets\n", self.catalogue_entries)?;

        let width = self.tables.iter().map(|table| table.name.len()).fold("table".len(), usize::max);
        writeln!(out, "{:width$}  SSTables     on disk   in memory  partitions", "table")?;
        for Table { name, sstables, sstable_bytes, memtable_bytes, partitions } in &self.tables {
            let [disk, memory] = [sstable_bytes, memtable_bytes].map(|&bytes| ByteSize(bytes).to_string());
            writeln!(out, "{name:width$}  {sstables:>8}  {disk:>10}  {memory:>10}  {partitions:>10}")?;
        }
        Ok(())
    }
}
