//! Schedules the rounds, the backups and the removal of old ones. It runs on every node, and acts on the one that coordinates.
//!
//! A backup is due after its period, and at once if the last one cannot restore the present: after a gap in the archive, or
//! after rows have been loaded as files.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use terrace_cql::schema::Schema;
use terrace_storage::{TableId, Timestamp};
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use crate::archiver::Archiver;
use crate::bucket::Bucket;
use crate::full_backup::FullBackup;
use crate::inventory::Inventory;
use crate::layout::BackupName;
use crate::message::{Checkpoint, Request, call, no_coordinator};
use crate::metrics::METRICS;
use crate::records::Manifest;
use crate::status::{Tracker, micros};
use crate::{BackupInfo, Error, Node, Options, Result, Status, retention};

const TICK: Duration = Duration::from_millis(250);
/// The pause after a round has failed, if the period is longer.
const ROUND_RETRY: Duration = Duration::from_secs(1);
/// The pause after a backup or a removal has failed or had to wait, which doubles with each further failure.
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(300));

pub struct Coordinator {
    node: Node,
    bucket: Bucket,
    options: Options,
    /// The archiver, after the tenure that it is of.
    archiver: tokio::sync::Mutex<Option<(u64, Archiver)>>,
    /// Held during a backup or a removal.
    backing_up: tokio::sync::Mutex<()>,
    tracker: Tracker,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// On other nodes, what the coordinator has last reported.
    status: Status,
    /// The tenure for which the rest has been read from the store.
    tenure: Option<u64>,
    chain: Option<u64>,
    last_backup: Option<LastBackup>,
    is_removal_due: bool,
}

struct LastBackup {
    name: BackupName,
    loads: BTreeMap<TableId, Uuid>,
    /// The last generation of the schema that was compared with that, and whether it has had other loads.
    compared: Option<(u64, bool)>,
}

fn loads_of(schema: &Schema) -> BTreeMap<TableId, Uuid> {
    schema.tables().filter_map(|table| Some((table.id, table.last_load()?))).collect()
}

impl LastBackup {
    fn new(name: BackupName, manifest: &Manifest) -> Result<Self> {
        Ok(Self { name, loads: loads_of(&Schema::from_metadata(&manifest.metadata)?), compared: None })
    }

    fn lacks_a_load(&mut self, schema: &Schema) -> bool {
        let known = self.compared.filter(|(generation, _)| *generation == schema.generation).map(|(_, lacks)| lacks);
        let lacks = known.unwrap_or_else(|| loads_of(schema).iter().any(|(id, load)| self.loads.get(id) != Some(load)));
        self.compared = Some((schema.generation, lacks));
        lacks
    }
}

impl Coordinator {
    pub fn new(node: Node, bucket: Bucket, options: Options) -> Self {
        let (archiver, backing_up, tracker, state) = Default::default();
        Self { node, bucket, options, archiver, backing_up, tracker, state }
    }

    pub fn status(&self) -> Status {
        let state = &mut *self.state.lock();
        if self.is_in_charge(state) {
            let (schema, chain) = (self.node.engine.schema().current(), state.chain);
            state.status.last_backup = state.last_backup.as_ref().map(|backup| backup.name.time);
            state.status.has_gap =
                state.last_backup.as_mut().is_some_and(|it| Some(it.name.chain) != chain || it.lacks_a_load(&schema));
            state.status.backup = None;
        }
        let backup = self.tracker.progress().or(state.status.backup.clone());
        Status { url: Some(self.bucket.url().into()), backup, ..state.status.clone() }
    }

    fn is_in_charge(&self, state: &State) -> bool {
        state.tenure.is_some() && state.tenure == self.node.archivable.tenure()
    }

    /// Takes the coordinator's report.
    pub fn set_status(&self, status: Status) {
        self.state.lock().status = status;
    }

    /// Makes a round, if this node coordinates.
    pub async fn round(&self) -> Result<Checkpoint> {
        let mut slot = self.archiver.lock().await;
        let tenure = self.node.archivable.tenure().ok_or_else(no_coordinator)?;
        let round = async {
            let archiver = match slot.take().filter(|(of, _)| *of == tenure) {
                Some(current) => current,
                None => (tenure, self.take_over(tenure).await?),
            };
            let (_, archiver) = slot.insert(archiver);
            let outcome = archiver.round().await;
            let state = &mut *self.state.lock();
            (state.chain, state.status.archived_until) =
                (archiver.chain(), archiver.until().or(state.status.archived_until));
            outcome
        };
        let outcome = round.await;
        let problem = outcome.as_ref().err().map(ToString::to_string);
        METRICS.round_failures.increment(problem.is_some().into());
        match (std::mem::replace(&mut self.state.lock().status.archive_problem, problem.clone()), problem) {
            (None, Some(problem)) => tracing::warn!("the log is not being archived: {problem}"),
            (Some(_), None) => tracing::info!("the log is being archived again"),
            _ => {}
        }
        outcome
    }

    async fn take_over(&self, tenure: u64) -> Result<Archiver> {
        let inventory = Inventory::read(&self.bucket, true).await?;
        let archiver = Archiver::resume(&inventory, self.node.archivable.clone(), self.node.store.clone()).await?;
        let last_backup = match inventory.backups.last() {
            Some(&name) => match self.bucket.get(&name.path()).await {
                Err(Error::ReadFailure(_)) => None,
                manifest => Some(LastBackup::new(name, &manifest?)?),
            },
            None => None,
        };
        let state = &mut *self.state.lock();
        (state.tenure, state.chain, state.last_backup) = (Some(tenure), archiver.chain(), last_backup);
        Ok(archiver)
    }

    /// Keeps making rounds, and telling the other nodes how things stand.
    pub async fn run_rounds(self: Arc<Self>) {
        let period = self.options.archive_period;
        loop {
            let start = Instant::now();
            let pause = match self.node.archivable.tenure() {
                None => TICK,
                Some(_) => {
                    let outcome = self.round().await;
                    let _ = timeout(ROUND_RETRY, self.report()).await;
                    outcome.map_or(ROUND_RETRY + start.elapsed(), |_| period)
                }
            };
            sleep(pause.saturating_sub(start.elapsed()).min(period)).await;
        }
    }

    async fn report(&self) {
        let (source, request) = (&*self.node.archivable, Request::Status(self.status()));
        let mut nodes = self.archiver.lock().await.as_ref().map(|(_, it)| it.nodes.clone()).unwrap_or_default();
        nodes.retain(|&node| node != source.own_node());
        join_all(nodes.into_iter().map(|node| call::<()>(source, node, &request)).collect::<Vec<_>>()).await;
    }

    /// Takes a backup, after any that is running, and then removes those that are too old.
    pub async fn backup(&self) -> Result<BackupInfo> {
        let _backing_up = self.backing_up.lock().await;
        let info = self.take_backup().await?;
        // The backup stands whatever comes of this, and the schedule tries again.
        let _ = self.remove_old_backups().await;
        let _ = timeout(ROUND_RETRY, self.report()).await;
        Ok(info)
    }

    async fn take_backup(&self) -> Result<BackupInfo> {
        let (Node { archivable, store, engine, .. }, bucket) = (&self.node, &self.bucket);
        let cluster_name = &engine.node().cluster_name;
        let backup =
            FullBackup { bucket, source: &**archivable, store: &**store, cluster_name, tracker: &self.tracker };
        let outcome = backup.take().await;
        self.state.lock().status.backup_problem =
            outcome.as_ref().err().map(|error| format!("the last backup failed: {error}"));
        let (name, manifest, uploaded) = outcome.inspect_err(|error| {
            tracing::warn!("a backup has failed: {error}");
            METRICS.backup_failures.increment(1);
        })?;
        METRICS.backups.increment(1);
        let (info, last_backup) = (BackupInfo::of(bucket, name, Ok(&manifest)), LastBackup::new(name, &manifest)?);
        tracing::info!(bytes = info.bytes, uploaded, "took a backup");
        let state = &mut *self.state.lock();
        (state.last_backup, state.is_removal_due) = (Some(last_backup), true);
        Ok(BackupInfo { uploaded_bytes: Some(uploaded), ..info })
    }

    /// Returns whether that is done.
    async fn remove_old_backups(&self) -> bool {
        let oldest =
            self.options.keep.map_or(Timestamp::MIN, |keep| self.node.store.now().saturating_sub(micros(keep)));
        let outcome = retention::remove_before(&self.bucket, oldest).await;
        let state = &mut *self.state.lock();
        state.is_removal_due = outcome != Ok(true);
        state.status.backup_problem = outcome.err().map(|error| {
            tracing::warn!("old backups cannot be removed: {error}");
            METRICS.retention_failures.increment(1);
            format!("old backups cannot be removed: {error}")
        });
        !state.is_removal_due
    }

    fn is_backup_due(&self) -> bool {
        let (status, now) = (self.status(), self.node.store.now());
        let is_old = |period| status.last_backup.is_none_or(|last| now - last >= micros(period));
        status.archive_problem.is_none() && self.options.period.is_some_and(|period| status.has_gap || is_old(period))
    }

    /// Keeps taking the backups that are due.
    pub async fn run_backups(self: Arc<Self>) {
        let mut pause = RETRY.0;
        loop {
            sleep(TICK).await;
            let backing_up = self.backing_up.lock().await;
            let (is_in_charge, is_removal_due) = {
                let state = self.state.lock();
                (self.is_in_charge(&state), state.is_removal_due)
            };
            let is_done = if is_in_charge && self.is_backup_due() {
                self.take_backup().await.is_ok()
            } else {
                !is_removal_due || self.remove_old_backups().await
            };
            drop(backing_up);
            if is_done {
                pause = RETRY.0;
            } else {
                sleep(pause).await;
                pause = RETRY.1.min(2 * pause);
            }
        }
    }
}
