//! The exports that other nodes are downloading from this one. Each keeps its files on disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use terrace_storage::{Database, Export, ExportSource, ExportedFile, Result, TableId, Token};
use tokio::time::Instant;
use uuid::Uuid;

use super::rate_limit::{MAX_CHUNK, RateLimit};
use crate::message::{ExportedSlice, ExportedTable, FileEntry};
use crate::metrics::METRICS;
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;

/// An export that has not been read for this long is given up.
const LIFETIME: Duration = Duration::from_secs(120);
/// After a split, files reach beyond a slice, and up to this much is cut out of them. A transfer that is resumed gets those
/// parts anew.
const COPY_BUDGET: u64 = 1 << 30;

pub struct Exports {
    store: Arc<NodeStore>,
    pub rate: RateLimit,
    open: Mutex<BTreeMap<u64, OpenExport>>,
}

struct OpenExport {
    /// By table, each with its tree.
    tables: BTreeMap<TableId, (TableId, Arc<Export>)>,
    last_used: Instant,
}

impl Exports {
    pub fn new(store: Arc<NodeStore>, bytes_per_second: Option<u64>) -> Self {
        Self { store, rate: RateLimit::new(bytes_per_second), open: Mutex::default() }
    }

    /// Exports all that a replica has applied. `None` if the replica has changed its namespace or been split meanwhile.
    pub async fn open(&self, log: &RaftLog, depth: u8) -> Result<Option<ExportedSlice>> {
        let (namespace, tokens) = (log.namespace(), log.tokens());
        let (rows, batches) =
            (self.store.row_trees_in(namespace), self.store.batch_table(log.group).0.within(namespace));
        let export = move |database: &Database| {
            let mut exports = database.export_all(&rows, tokens, COPY_BUDGET)?;
            exports.extend(database.export_all(&[batches], Token::MIN..=Token::MAX, 0)?);
            Ok(exports)
        };
        let exports = self.store.blocking.run(export).await?;
        // A truncation takes rows away before it counts as applied.
        let _applying = log.lock_applying().await;
        if (log.namespace(), log.depth()) != (namespace, depth) {
            return Ok(None);
        }
        let newest_index = log.last_applied().map_or(0, |id| id.index).max(log.newest_in_rows.load(Relaxed));
        let (id, mut tables, mut open) = (Uuid::new_v4().as_u64_pair().0, Vec::new(), BTreeMap::new());
        for (tree, export) in exports.into_iter().filter(|(_, export)| !export.files().is_empty()) {
            let entry = |file: ExportedFile| FileEntry { number: file.number, key: key_of(log, file), size: file.size };
            let (table, files) = (tree.without_namespace(), export.files().into_iter().map(entry).collect());
            tables.push(ExportedTable { table, listing: export.listing()?, files });
            open.insert(table, (tree, Arc::new(export)));
        }
        if !open.is_empty() {
            self.open.lock().insert(id, OpenExport { tables: open, last_used: Instant::now() });
        }
        Ok(Some(ExportedSlice { id, newest_index, tables }))
    }

    pub async fn read(&self, (id, table, file): (u64, TableId, u64), offset: u64, length: u32) -> Option<Bytes> {
        let (tree, export) = {
            let mut open = self.open.lock();
            let slice =
                open.get_mut(&id).filter(|_| u64::from(length) <= MAX_CHUNK && offset <= i64::MAX as u64 / 2)?;
            slice.last_used = Instant::now();
            slice.tables.get(&table)?.clone()
        };
        self.rate.wait(length.into()).await;
        let read = move |database: &Database| {
            let mut bytes = vec![0; length as usize];
            let is_inside = export.files().iter().any(|it| it.number == file && offset + u64::from(length) <= it.size);
            let outcome = is_inside.then(|| export.read_at(file, &mut bytes, offset))?;
            outcome.map_err(|error| database.note_read_failure(tree, &error)).ok().map(|()| bytes)
        };
        let bytes = self.store.blocking.spawn(read).await.ok()??;
        METRICS.streamed.increment(bytes.len() as u64);
        Some(bytes.into())
    }

    pub fn close(&self, id: u64) {
        self.release(|&other, _| other == id);
    }

    pub fn expire(&self) {
        self.release(|_, export| export.last_used.elapsed() >= LIFETIME);
    }

    /// Dropping an export may remove files.
    fn release(&self, test: impl Fn(&u64, &OpenExport) -> bool) {
        let released: Vec<_> = self.open.lock().extract_if(.., |id, export| test(id, export)).collect();
        if !released.is_empty() {
            self.store.blocking.spawn(|_| drop(released));
        }
    }
}

/// A file of the first release has no identity, but its number and size name it well enough on one node.
fn key_of(log: &RaftLog, file: ExportedFile) -> u64 {
    let name = file.identity.map_or([log.replica_id.node.0.into(), file.number], |identity| [0, identity]);
    Token::of([name[0], name[1], file.size].map(u64::to_le_bytes).as_flattened()).0.cast_unsigned()
}
