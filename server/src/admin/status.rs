//! What a server says of itself. It travels as JSON, and displays as the text of `terrace admin status`.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::cache::Cache;

/// The state of a running server.
#[derive(Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    pub cql_address: SocketAddr,
    pub uptime_seconds: u64,
    /// Why writes are refused, if they are.
    pub writes_stopped: Option<String>,
    /// What is wrong with each SSTable that compaction could not read.
    pub damaged: Vec<String>,
    pub commitlog_bytes: u64,
    pub memtable_bytes: u64,
    pub catalogue_entries: usize,
    pub cache: Cache,
    pub tables: Vec<Table>,
}

#[derive(Deserialize, Serialize)]
pub struct Table {
    pub name: String,
    pub sstables: usize,
    pub sstable_bytes: u64,
    pub memtable_bytes: u64,
    /// The size of the SSTables' data before compression.
    pub data_bytes: u64,
    /// What naming the columns in each row would add to that.
    pub catalogue_saved_bytes: i64,
    /// How much of the SSTables lies only on the fast device.
    pub write_back_bytes: u64,
    /// An estimate.
    pub partitions: u64,
}

impl Status {
    pub fn new(storage: terrace_storage::Status, cql_address: SocketAddr, uptime: Duration) -> Self {
        let table = |table: terrace_storage::TableStatus| Table {
            name: table.name,
            sstables: table.sstables,
            sstable_bytes: table.sstable_bytes,
            memtable_bytes: table.memtable_bytes as u64,
            data_bytes: table.data_bytes,
            catalogue_saved_bytes: table.catalogue_saved_bytes,
            write_back_bytes: table.write_back_bytes,
            partitions: table.partitions,
        };
        let mut tables: Vec<_> = storage.tables.into_iter().map(table).collect();
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            cql_address,
            uptime_seconds: uptime.as_secs(),
            writes_stopped: storage.stopped,
            damaged: storage.damaged,
            commitlog_bytes: storage.log_bytes,
            memtable_bytes: storage.memtable_bytes as u64,
            catalogue_entries: storage.catalogue_entries,
            cache: storage.cache.into(),
            tables,
        }
    }

    /// The version, the address and the uptime.
    pub fn headline(&self) -> String {
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        format!("{}, serving CQL on {}, up {uptime}", self.version, self.cql_address)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "Terrace {}\n", self.headline())?;
        if let Some(reason) = &self.writes_stopped {
            writeln!(out, "WRITES HAVE STOPPED: {reason}\n")?;
        }
        self.damaged.iter().try_for_each(|damage| writeln!(out, "DAMAGE: {damage}\n"))?;
        writeln!(out, "commit log  {}", ByteSize(self.commitlog_bytes))?;
        writeln!(out, "memtables   {}", ByteSize(self.memtable_bytes))?;
        for (name, tier) in [("RAM", &self.cache.ram), ("SSD", &self.cache.ssd)] {
            writeln!(out, "{name} cache   {} in {} entries", ByteSize(tier.bytes), tier.entries)?;
        }
        if let written_back @ 1.. = self.tables.iter().map(|table| table.write_back_bytes).sum() {
            writeln!(out, "write-back  {} only on the fast device", ByteSize(written_back))?;
        }
        writeln!(out, "catalogue   {} column sets\n", self.catalogue_entries)?;

        let width = self.tables.iter().map(|table| table.name.len()).fold("table".len(), usize::max);
        writeln!(out, "{:width$}  SSTables     on disk   in memory  partitions", "table")?;
        for Table { name, sstables, sstable_bytes, memtable_bytes, partitions, .. } in &self.tables {
            let [disk, memory] = [sstable_bytes, memtable_bytes].map(|&bytes| ByteSize(bytes).to_string());
            writeln!(out, "{name:width$}  {sstables:>8}  {disk:>10}  {memory:>10}  {partitions:>10}")?;
        }
        Ok(())
    }
}
