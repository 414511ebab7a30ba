//! A member's side of a Raft snapshot: it fetches the slice's files into a new namespace, which then replaces the
//! replica's in one step.
//!
//! The leader repeats its offer to hear how that is going. Another offer, as from a new leader, cancels the download and
//! starts one that reuses its files.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{MutexGuard, watch};
use tokio::time::{sleep, timeout};

use super::lag::LagTracker;
use crate::entry::{EntryId, Vote};
use crate::lifecycle::Lifecycle;
use crate::message::{RaftRequest, RaftResponse, SnapshotContent};
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;
use crate::transfer::{Downloader, Failure, Progress, Staged, Wanted};

/// How long an offer waits for the download to end, before the leader is told how far it has come.
const REPORT_PERIOD: Duration = Duration::from_millis(500);
/// A download that has not started by then is refused, so that its leader does not keep the log for it.
const PERMIT_WAIT: Duration = Duration::from_secs(5);
/// The pause after a failure, since each attempt has its source flush.
const RETRY: Duration = Duration::from_secs(1);

pub struct SnapshotReceiver {
    log: Arc<RaftLog>,
    raft: Arc<RaftNode>,
    lag: Arc<LagTracker>,
    downloader: Arc<Downloader>,
    lifecycle: Arc<Lifecycle>,
    latest: Mutex<Option<Install>>,
    folder: tokio::sync::Mutex<()>,
    last_failure: Mutex<String>,
}

#[derive(Clone)]
struct Install {
    offer: (Vote, Option<EntryId>),
    progress: Arc<Progress>,
    /// Set when it has ended, to Raft's response if there is one.
    outcome: watch::Receiver<Option<Option<RaftResponse>>>,
}

impl SnapshotReceiver {
    pub(super) fn new(
        (log, raft, lag): (Arc<RaftLog>, Arc<RaftNode>, Arc<LagTracker>),
        downloader: Arc<Downloader>,
        lifecycle: Arc<Lifecycle>,
    ) -> Self {
        let (latest, folder, last_failure) = Default::default();
        Self { log, raft, lag, downloader, lifecycle, latest, folder, last_failure }
    }

    /// Held by whoever uses the replica's download folder.
    pub(super) async fn lock_folder(&self) -> MutexGuard<'_, ()> {
        self.folder.lock().await
    }

    /// Removes the files of an interrupted download, if the replica has caught up without them.
    pub async fn discard_leftovers(&self) {
        if let Some(_folder) = self.folder.try_lock().ok().filter(|_| !self.lag.is_behind()) {
            self.downloader.discard(self.log.group.number()).await;
        }
    }

    pub(super) fn cancel(&self) {
        self.latest.lock().take().inspect(|install| install.progress.cancel());
    }

    pub(super) async fn receive(self: &Arc<Self>, offer: RaftRequest) -> Option<RaftResponse> {
        let RaftRequest::InstallSnapshot { vote, applied, .. } = offer else { return None };
        self.raft.touch();
        if let Some(own) = self.log.vote().filter(|own| own.term > vote.term) {
            return Some(RaftResponse::CurrentVote(own));
        }
        let Install { progress, mut outcome, .. } = self.start((vote, applied), offer);
        let ended = timeout(REPORT_PERIOD, outcome.wait_for(Option::is_some)).await.map(|it| it.ok()?.clone()?);
        let Ok(response) = ended else {
            return Some(RaftResponse::Downloading(progress.received.load(Relaxed), progress.size.load(Relaxed)));
        };
        self.latest.lock().take_if(|latest| Arc::ptr_eq(&latest.progress, &progress));
        response
    }

    /// The install for an offer, which is started unless it is the latest.
    fn start(self: &Arc<Self>, id: (Vote, Option<EntryId>), offer: RaftRequest) -> Install {
        let mut latest = self.latest.lock();
        latest.take_if(|latest| latest.offer != id).inspect(|outdated| outdated.progress.cancel());
        let new = || {
            let (this, progress, (done, outcome)) = (self.clone(), Arc::<Progress>::default(), watch::channel(None));
            let install = Install { offer: id, progress: progress.clone(), outcome };
            self.lifecycle.spawn(async move { drop(done.send(Some(this.install(offer, &progress).await))) });
            install
        };
        latest.get_or_insert_with(new).clone()
    }

    async fn install(&self, mut offer: RaftRequest, progress: &Progress) -> Option<RaftResponse> {
        let RaftRequest::InstallSnapshot { applied, content: SnapshotContent::Rows { namespace, state }, .. } =
            &mut offer
        else {
            return None;
        };
        let (log, store, _folder) = (&self.log, &self.log.store, self.lock_folder().await);
        let wanted =
            Wanted { group: log.group, index: applied.as_ref()?.index, depth: state.depth, sources: None, only: None };
        (wanted.depth <= store.layout().slices.max_depth() && !log.is_closed()).then_some(())?;
        // Raft ignores a snapshot of what it has applied, and a mirror's snapshot only empties the mirror.
        let staged = if log.is_mirror() || *applied <= log.last_applied() {
            Staged { namespace: store.new_namespace(log.is_mirror()), newest_index: 0 }
        } else {
            self.lag.set_behind(true);
            self.fetch(&wanted, progress).await?
        };
        *namespace = staged.namespace;
        log.newest_in_rows.fetch_max(staged.newest_index, Relaxed);
        let response = self.raft.deliver(offer).await;
        if log.namespace() == staged.namespace {
            self.lag.record_snapshot();
            self.downloader.discard(log.group.number()).await;
        } else if response.is_some() || log.is_closed() {
            store.clear(staged.namespace).await.ok()?;
        }
        response
    }

    async fn fetch(&self, wanted: &Wanted, progress: &Progress) -> Option<Staged> {
        let permit = timeout(PERMIT_WAIT, self.downloader.permit()).await.ok()??;
        let failure = match self.downloader.fetch(wanted, progress).await {
            Ok(staged) => return Some(staged),
            Err(Failure::Cancelled) => return None,
            Err(failure) => failure.to_string(),
        };
        if std::mem::replace(&mut *self.last_failure.lock(), failure.clone()) != failure {
            tracing::warn!("cannot fetch {} yet: {failure}", self.log.store.layout().name_of(wanted.group));
        }
        drop(permit);
        sleep(RETRY).await;
        None
    }
}
