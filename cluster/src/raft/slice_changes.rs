//! Applies the entries that change a slice as a whole: a split, and a truncation.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use terrace_storage::{CachedRows, Change, Command, Database, Error, Mutation, Record, TableId};
use tokio::time::sleep;

use crate::entry::EntryId;
use crate::ids::GroupId;
use crate::metrics::METRICS;
use crate::node_store::{HardState, RaftRecord};
use crate::raft_log::RaftLog;

const FULL_DISK_POLL: Duration = Duration::from_millis(500);

/// Is given the log of the second half of a slice, to make a replica of it.
pub type OnSplit = Arc<dyn Fn(Arc<RaftLog>) + Send + Sync>;

/// Is given the index, the table and the load of an [`Op::Ingest`](crate::entry::Op), and whether this node holds the files. It
/// returns once the replica has their rows, however long that takes.
pub type OnIngest = Arc<dyn Fn(u64, TableId, u64, bool) -> BoxFuture<'static, ()> + Send + Sync>;

/// Halves a slice. The second half starts as a new group does, but with this one's members and in its namespace.
pub(super) async fn split(log: &RaftLog, id: EntryId, on_split: &OnSplit) -> io::Result<()> {
    let (store, HardState { replica_id, namespace, membership, fence, depth, .. }) = (&log.store, log.hard_state());
    let group = GroupId { slice: store.layout().slices.second_half(log.group.slice, depth), ..log.group };
    let versions = view_version_of_half(log, group).await;
    store.create_trees(namespace, versions.tables()).await?;

    let _trees = store.lock_trees().await;
    let (first, mut records) = (Some(EntryId::default()), Vec::new());
    let half = HardState {
        membership: (first, membership.1),
        fence,
        depth: depth + 1,
        ..HardState::new(group, replica_id, namespace, &[replica_id])
    };
    // A replica that was sent its snapshot late may find that the half has been sent one of its own.
    let half = (!store.namespaces.has_replica(group) && !log.is_closed()).then(|| {
        let versions = Arc::new(versions);
        records.push(RaftRecord::Staged(namespace, versions.clone()).encode_with(vec![(namespace, versions)]));
        records.push(half.clone().into_record());
        RaftLog::new(store.clone(), half)
    });
    let applied = log.apply_other(id, records, |hard_state| hard_state.depth += 1);
    match half {
        Some(half) => {
            // A log learns where its hard state is on disk by writing it.
            drop(half.persist_hard_state());
            on_split(half);
        }
        None => store.namespaces.mark_untrimmed(group.keyspace, namespace),
    }
    METRICS.splits.increment(1);
    Ok(applied.await?)
}

/// The write by which the versions of view updates go on rising in the second half.
async fn view_version_of_half(log: &RaftLog, half: GroupId) -> Mutation {
    let (store, mut write) = (&log.store, Mutation::new());
    if !log.is_mirror() {
        let version = store.batch_table(log.group).last_view_version(&store.database, log.namespace()).await;
        // With a damaged table, the next version is at least above all that this node has seen.
        let version = version.unwrap_or_else(|_| Some(store.now()));
        version.inspect(|&version| store.batch_table(half).note_view_version(version, &mut write));
    }
    write
}

/// Empties a slice of these tables. Where the trees are shared, their rows go first, and a crash repeats that.
pub(super) async fn truncate(log: &RaftLog, id: EntryId, tables: &[TableId]) -> io::Result<()> {
    let (store, namespace) = (&log.store, log.namespace());
    let trees: Vec<_> = tables.iter().map(|table| table.within(namespace)).collect();
    log.last_truncation.store(id.index, Relaxed);
    // A mirror loses nothing when the other slices' rows go too.
    if log.is_mirror() || !store.namespaces.is_shared(log.group, namespace) {
        let command = Record::Command(Command(trees.into_iter().map(Change::TruncateTable).collect()));
        return Ok(log.apply_other(id, vec![command], |_| ()).await?);
    }
    loop {
        let (trees, tokens) = (trees.clone(), log.tokens());
        let remove = move |database: &Database| database.remove_range(&trees, tokens, CachedRows::Drop);
        match store.blocking.run(remove).await {
            Ok(()) => return Ok(log.apply_other(id, Vec::new(), |_| ()).await?),
            Err(Error::Full(_)) => sleep(FULL_DISK_POLL).await,
            // The rows are gone, and the manifest does not say so yet.
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::StorageFull => sleep(FULL_DISK_POLL).await,
            Err(error) => return Err(io::Error::other(error)),
        }
    }
}
