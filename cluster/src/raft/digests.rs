//! The digests that a replica works out when it applies an entry which asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_storage::{Database, Result, Seconds, TableId};
use tokio::sync::oneshot;

use crate::raft_log::RaftLog;

/// The digest of each table that has rows; `None` while they are being worked out.
pub type Outcome = Option<Result<BTreeMap<TableId, u128>>>;

/// The outcome for the latest such entry, after its index.
#[derive(Default)]
pub struct Digests(Arc<Mutex<Option<(u64, Outcome)>>>);

impl Digests {
    /// Starts on the rows as they are, and returns once further writes no longer count. A replica takes no part if its rows
    /// are ahead of its log, if it may have purged some that are live at `live_at`, or if it is busy with an earlier entry.
    pub(super) async fn start(&self, log: &RaftLog, index: u64, live_at: Seconds) {
        let (store, slot) = (&log.store, self.0.clone());
        let is_unfit =
            log.is_mirror() || log.newest_in_rows.load(Relaxed) > index || store.now() / 1_000_000 >= live_at;
        if is_unfit || matches!(*slot.lock(), Some((_, None))) {
            return;
        }
        *slot.lock() = Some((index, None));
        let (trees, tokens, (frozen, is_frozen)) =
            (store.row_trees_in(log.namespace()), log.tokens(), oneshot::channel());
        store.blocking.spawn(move |database: &Database| {
            let digests = database.digests(&trees, tokens, live_at, || frozen.send(()).unwrap_or(()));
            // Any other failure, such as a full disk, says nothing about the rows.
            let has_damage = || database.damaged_ranges().iter().any(|(tree, _)| trees.contains(tree));
            let took_part = digests.is_ok() || has_damage();
            let by_table =
                digests.map(|all| all.into_iter().map(|(tree, it)| (tree.without_namespace(), it)).collect());
            *slot.lock() = took_part.then_some((index, Some(by_table)));
        });
        // After a failure the sender is dropped.
        let _ = is_frozen.await;
    }

    /// `None` if the replica took no part in the entry with this index.
    pub fn of_entry(&self, index: u64) -> Option<Outcome> {
        self.0.lock().clone().filter(|(latest, _)| *latest == index).map(|(_, outcome)| outcome)
    }
}
