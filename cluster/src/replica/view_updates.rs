//! On a leader: derives the view updates of a write, and records them in the write's own entry of the log.
//!
//! The coordinator then delivers them. If it does not, the record is found and replayed (`coordinator::batch_log`).
//!
//! A write is derived from the rows as this replica has applied them, under latches that are held until its own entry is
//! applied. It is proposed in the term in which they were read, so no other leader's write can come between.

use std::sync::{Arc, OnceLock};

use terrace_storage::store::{
    self, Derivation, Derived, Latches, StoreFuture, VIEW_VERSION_KEY, ViewRules, read_error, view_version_in,
};
use terrace_storage::{Mutation, Namespace, Piece, Read, TableId, Timestamp, Token};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::entry::Term;
use crate::message::{ReplicaError, ViewUpdates};
use crate::node_store::{RecordId, RecordKind};
use crate::raft_log::RaftLog;

const LATCHES: usize = 1024;

pub(super) struct ViewDeriver {
    log: Arc<RaftLog>,
    /// Made on first use, since most slices have no views.
    latches: OnceLock<Latches>,
    /// The last version that this replica gave, and the term in which it did.
    version: Mutex<Option<(Timestamp, Term)>>,
}

/// One entry of a write that has views.
pub(super) struct Step {
    pub mutation: Mutation,
    /// The view updates that it records, if there are any.
    pub updates: Option<ViewUpdates>,
    pub is_last: bool,
}

impl ViewDeriver {
    pub fn new(log: Arc<RaftLog>) -> Self {
        Self { log, latches: OnceLock::new(), version: Mutex::default() }
    }

    /// Latches partitions, once this replica has applied all that the leaders before `term` wrote.
    pub async fn latch(&self, partitions: &[(TableId, Token)], term: Term) -> Vec<OwnedMutexGuard<()>> {
        self.log.wait_applied_when(|applied| applied.term >= term).await;
        self.latches.get_or_init(|| Latches::new(LATCHES)).acquire(partitions).await
    }

    /// The next entry for a write whose partitions are latched.
    pub async fn derive(&self, write: &Mutation, rules: &dyn ViewRules, term: Term) -> Result<Step, ReplicaError> {
        let failed = |error| match error {
            store::Error::Outdated => ReplicaError::Outdated,
            error => ReplicaError::Failed(error.into()),
        };
        let (version, now) = (self.next_version(term).await.map_err(failed)?, self.log.store.now());
        let source = Derivation { read: &|read| self.read(read), version, now: now.div_euclid(1_000_000) };
        let Derived { replacement, is_partial, views } = rules.derive(write, source).await.map_err(failed)?;
        let mut mutation = replacement.unwrap_or_else(|| write.clone());
        let updates = (!views.is_empty()).then(|| {
            let table = self.log.store.batch_table(self.log.group);
            table.note_view_version(version, &mut mutation);
            let record = RecordId::create(table, (RecordKind::ViewUpdates, &views), now, &mut mutation);
            ViewUpdates { record, mutation: views.into() }
        });
        Ok(Step { mutation, updates, is_last: !is_partial })
    }

    fn read(&self, read: Read) -> StoreFuture<'_, Piece> {
        let (database, namespace) = (&self.log.store.database, self.log.namespace());
        let table = read.table.within(namespace);
        Box::pin(async move {
            let piece = match database.has_table(table) {
                true => database.read(Read { table, ..read }).await,
                false => Ok(Piece::default()),
            };
            self.unless_replaced(namespace, piece.inspect_err(|error| _ = database.note_read_failure(table, error)))
        })
    }

    /// The outcome of a read, unless a rebuild has taken its namespace away meanwhile.
    fn unless_replaced<T>(&self, namespace: Namespace, outcome: terrace_storage::Result<T>) -> store::Result<T> {
        if self.log.namespace() == namespace { outcome.map_err(read_error) } else { Err(store::Error::Outdated) }
    }

    /// Versions rise from leader to leader, whatever their clocks say.
    async fn next_version(&self, term: Term) -> store::Result<Timestamp> {
        let (store, mut known) = (&self.log.store, self.version.lock().await);
        let last = match *known {
            Some((last, of)) if of == term => last,
            _ => {
                let namespace = self.log.namespace();
                let noted = store.batch_table(self.log.group).last_view_version(&store.database, namespace).await;
                let noted = self.unless_replaced(namespace, noted)?;
                // The cluster may have been founded on a standalone node's data.
                let before = view_version_in(store.database.metadata_entry(VIEW_VERSION_KEY));
                noted.max(known.map(|(last, _)| last)).unwrap_or_default().max(before)
            }
        };
        Ok(known.insert((store.now().max(last + 1), term)).0)
    }
}
