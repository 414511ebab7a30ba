//! [`Backups`], the public handle.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_cql::Engine;
use terrace_storage::store::{Archivable, BulkLoader, Store};
use terrace_storage::{Database, Timestamp};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::bucket::Bucket;
use crate::coordinator::Coordinator;
use crate::inventory::{Inventory, databases_in};
use crate::lease::Lease;
use crate::message::{Checkpoint, Request, call, call_coordinator, decode};
use crate::metrics::METRICS;
use crate::records::encode;
use crate::restore::Restore;
use crate::status::Tracker;
use crate::uploader::Uploader;
use crate::{
    BackupInfo, Error, Options, RestoreReport, RestoreRequest, Result, S3Options, Status, Verification, refuse,
};

const TICK: Duration = Duration::from_secs(1);
/// How long a stop or a restore waits for the latest writes to be archived.
const LAST_ROUND_TIMEOUT: Duration = Duration::from_secs(5);
/// A backup is asked of so many coordinators in turn, and one may take so long to be elected.
const COORDINATORS: (usize, Duration) = (3, Duration::from_secs(10));
const ELECTION_POLL: Duration = Duration::from_millis(100);

/// What backups need of a running node.
#[derive(Clone)]
pub struct Node {
    /// Its database.
    pub database: Database,
    /// That, or its cluster.
    pub store: Arc<dyn Store>,
    /// The same, as backups see it.
    pub archivable: Arc<dyn Archivable>,
    /// The same, as restores see it.
    pub loader: Arc<dyn BulkLoader>,
    /// Its query engine.
    pub engine: Arc<Engine>,
}

/// The backups and the restores of one node. Its futures need a Tokio runtime.
pub struct Backups {
    node: Node,
    s3: S3Options,
    /// `None` without a URL.
    archiving: Option<Arc<Archiving>>,
    /// Held during a restore or a verification.
    restoring: tokio::sync::Mutex<()>,
    tracker: Tracker,
    tasks: Mutex<JoinSet<()>>,
}

struct Archiving {
    /// The store, which has a folder for this database.
    root: Bucket,
    coordinator: Arc<Coordinator>,
    uploader: Uploader,
}

impl Archiving {
    async fn handle(&self, message: &[u8]) -> Result<Vec<u8>> {
        Ok(match decode(message)? {
            Request::Archive { marker, round, from } => encode(&self.uploader.archive(marker, round, from).await?),
            Request::Upload { marker, shard } => encode(&self.uploader.upload(marker, shard).await?),
            Request::Round => encode(&self.coordinator.round().await?),
            Request::Backup => encode(&self.coordinator.backup().await?),
            Request::Status(status) => encode(&self.coordinator.set_status(status)),
        })
    }
}

impl Backups {
    /// Starts archiving and the schedule, if there is a URL. It does not wait for the store.
    pub fn start(node: Node, options: Options) -> Result<Arc<Self>> {
        let (mut tasks, mut archiving) = (JoinSet::new(), None);
        METRICS.is_enabled.set(u8::from(options.url.is_some()));
        if let Some(url) = &options.url {
            let root = Bucket::open(url, &options.s3)?;
            let bucket = root.inside(&node.archivable.id().to_string());
            let uploader = Uploader::new(bucket.clone(), node.archivable.clone(), node.database.clone(), options.rate);
            let coordinator = Arc::new(Coordinator::new(node.clone(), bucket, options.clone()));
            let shared = Arc::downgrade(archiving.insert(Arc::new(Archiving {
                root,
                coordinator: coordinator.clone(),
                uploader,
            })));
            let handler = move |message: Vec<u8>| {
                let archiving = shared.upgrade().ok_or_else(|| Error::Overloaded("a node is stopping".into()));
                Box::pin(async move { archiving?.handle(&message).await }) as _
            };
            node.archivable.start_archiving(options.log_size, Arc::new(handler));
            METRICS.period.set(options.period.unwrap_or_default());
            tasks.spawn(coordinator.clone().run_rounds());
            tasks.spawn(coordinator.run_backups());
        }
        let (restoring, tracker) = Default::default();
        let backups = Arc::new(Self { node, s3: options.s3, archiving, restoring, tracker, tasks: tasks.into() });
        backups.tasks.lock().spawn(backups.clone().run_housekeeping());
        Ok(backups)
    }

    /// Keeps the log within its limit, and drops the tables of restores that a crash has cut short.
    async fn run_housekeeping(self: Arc<Self>) {
        loop {
            // What fails is tried again.
            if self.archiving.is_some() {
                let _ = self.node.archivable.trim_log().await;
            }
            if let Ok(_restoring) = self.restoring.try_lock() {
                let _ = self.node.engine.restorer().discard_staged().await;
            }
            sleep(TICK).await;
        }
    }

    /// Archives the last writes if this node coordinates, and ends the background work.
    pub async fn close(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        if let Some(archiving) = self.archiving.as_ref().filter(|_| self.node.archivable.tenure().is_some()) {
            let _ = timeout(LAST_ROUND_TIMEOUT, archiving.coordinator.round()).await;
        }
    }

    /// The state of the backups.
    pub fn status(&self) -> Status {
        let status = self.archiving.as_ref().map(|it| it.coordinator.status()).unwrap_or_default();
        Status { restore: self.tracker.progress(), ..status }
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn report_gauges(&self) {
        self.status().report_gauges();
    }

    /// Changes the most bytes of SSTables that this node uploads in a second. Zero means no limit.
    pub fn set_rate(&self, bytes_per_second: u64) {
        self.archiving.iter().for_each(|it| it.uploader.rate.bytes_per_second.store(bytes_per_second, Relaxed));
    }

    /// Takes a backup of this node or of its cluster, which has every write that was acknowledged before the call.
    pub async fn backup(&self) -> Result<BackupInfo> {
        let (source, mut outcome, mut failed) = (&*self.node.archivable, Err(crate::message::no_coordinator()), None);
        if self.archiving.is_none() {
            refuse!("set backup.url first, on every node");
        }
        for _ in 0..COORDINATORS.0 {
            // A coordinator that is this node has not died, so its failure stands.
            let patience = if failed == Some(source.own_node()) { Duration::ZERO } else { COORDINATORS.1 };
            let elected = async {
                loop {
                    match source.coordinator().filter(|&node| Some(node) != failed) {
                        Some(node) => return node,
                        None => sleep(ELECTION_POLL).await,
                    }
                }
            };
            let Ok(node) = timeout(patience, elected).await else { break };
            (outcome, failed) = (call(source, node, &Request::Backup).await, Some(node));
            if matches!(outcome, Ok(_) | Err(Error::Invalid(_))) {
                break;
            }
        }
        outcome
    }

    /// The folders of the databases at a URL, or else in this node's store. This node's own comes first.
    async fn databases(&self, url: Option<&str>) -> Result<Vec<Bucket>> {
        let root = match (url, &self.archiving) {
            (Some(url), _) => Bucket::open(url, &self.s3)?,
            (None, Some(archiving)) => archiving.root.clone(),
            (None, None) => refuse!("backup.url is not set; name a store with --from"),
        };
        let mut databases = databases_in(&root).await?;
        databases.sort_by_key(|bucket| !self.is_own(bucket));
        Ok(databases)
    }

    fn is_own(&self, bucket: &Bucket) -> bool {
        bucket.url().ends_with(&self.node.archivable.id().to_string())
    }

    /// The backups at a URL, or else in this node's store, of whichever nodes and clusters.
    pub async fn list(&self, url: Option<&str>) -> Result<Vec<BackupInfo>> {
        let mut infos = Vec::new();
        for bucket in self.databases(url).await? {
            infos.extend(Inventory::read(&bucket, false).await?.describe().await);
        }
        Ok(infos)
    }

    /// Reads every object of the backups at a URL, or of the one that a restore to a moment would use.
    pub async fn verify(&self, url: Option<&str>, at: Option<Timestamp>) -> Result<Verification> {
        let (_restoring, mut verification) = (self.restoring.lock().await, Verification::default());
        let _tracking = self.tracker.start("listing");
        for bucket in self.databases(url).await? {
            let lease = Lease::for_use(&bucket).await.ok();
            let check = async {
                let inventory = Inventory::read(&bucket, false).await?;
                let Ok(only) = at.map(|at| inventory.backup_for(at)).transpose() else { return Ok(()) };
                verification.add(&inventory, only, &self.tracker).await
            };
            let outcome = check.await;
            if let Some(lease) = lease {
                lease.release().await;
            }
            outcome?;
        }
        if verification.backups == 0 {
            refuse!("there is no such backup; `terrace admin listbackups` shows those that there are");
        }
        Ok(verification)
    }

    /// Restores tables into this node or its cluster. Restores on one node run one after another.
    pub async fn restore(&self, request: &RestoreRequest) -> Result<RestoreReport> {
        let (_restoring, _tracking) = (self.restoring.lock().await, self.tracker.start("reading the backup"));
        let restore = Restore { node: &self.node, request, tracker: &self.tracker };
        let outcome = async {
            if let Some(report) = restore.use_snapshot().await? {
                return Ok(report);
            }
            let databases = self.databases(request.from.as_deref()).await?;
            let has_own = databases.first().is_some_and(|first| self.is_own(first));
            if has_own && self.archiving.is_some() {
                // If that fails, the restore says how far the archive goes.
                let _ = timeout(
                    LAST_ROUND_TIMEOUT,
                    call_coordinator::<Checkpoint>(&*self.node.archivable, &Request::Round),
                )
                .await;
            }
            restore.use_archives(databases, has_own).await
        };
        let outcome = outcome.await;
        if outcome.is_ok() { &METRICS.restores } else { &METRICS.restore_failures }.increment(1);
        outcome
    }
}
