//! The backups and the rounds in one database's folder of a store, as their names tell of them.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use terrace_storage::Timestamp;
use uuid::Uuid;

use crate::bucket::Bucket;
use crate::layout::{BACKUPS, BackupName, LOG, RoundName};
use crate::records::{Manifest, Round};
use crate::{Result, refuse};

const ROUNDS_AT_ONCE: usize = 16;

/// One backup. Times are in microseconds since 1970.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BackupInfo {
    /// The folder of the node or the cluster that it is of.
    pub url: String,
    /// The name of that cluster.
    pub cluster_name: String,
    /// When the backup began.
    pub started: Timestamp,
    /// The first moment that it can be restored to, which is when it ended.
    pub restorable_from: Timestamp,
    /// The last moment that the archived log takes it to.
    pub restorable_until: Timestamp,
    /// The number of its SSTables.
    pub files: usize,
    /// Their size. Other backups may share them.
    pub bytes: u64,
    /// For a backup that has just been taken: how much of that the store lacked.
    pub uploaded_bytes: Option<u64>,
    /// Why its manifest cannot be read, if it cannot.
    pub problem: Option<String>,
}

impl BackupInfo {
    pub(crate) fn of(bucket: &Bucket, name: BackupName, manifest: Result<&Manifest, String>) -> Self {
        let known = Self {
            url: bucket.url().into(),
            restorable_from: name.time,
            restorable_until: name.time,
            ..Self::default()
        };
        match manifest.map(|manifest| (manifest, manifest.files())) {
            Ok((Manifest { cluster_name, started, .. }, files)) => Self {
                cluster_name: cluster_name.clone(),
                started: *started,
                files: files.len(),
                bytes: files.iter().fold(0, |sum, file| sum.saturating_add(file.size)),
                ..known
            },
            Err(problem) => Self { problem: Some(problem), ..known },
        }
    }
}

pub struct Inventory {
    pub bucket: Bucket,
    /// The oldest first.
    pub backups: Vec<BackupName>,
    pub rounds: BTreeSet<RoundName>,
    pub idle_marks: BTreeSet<RoundName>,
}

/// The folders of databases in a bucket, or the bucket itself if it is one.
pub async fn databases_in(bucket: &Bucket) -> Result<Vec<Bucket>> {
    let mut folders = bucket.folders().await?;
    if folders.iter().any(|folder| folder == BACKUPS) {
        return Ok(vec![bucket.clone()]);
    }
    folders.retain(|folder| Uuid::try_parse(folder).is_ok());
    folders.sort();
    Ok(folders.iter().map(|folder| bucket.inside(folder)).collect())
}

impl Inventory {
    /// With `is_latest_only`, it leaves out the rounds before the last backup.
    pub async fn read(bucket: &Bucket, is_latest_only: bool) -> Result<Self> {
        let mut backups: Vec<_> =
            bucket.list(BACKUPS, None).await?.iter().filter_map(|it| BackupName::parse(&it.path)).collect();
        backups.sort_by_key(|backup| (backup.first_round, backup.time));
        let after = backups.last().filter(|_| is_latest_only).map(|last| RoundName::path_before(last.first_round));
        let (mut rounds, mut idle_marks) = (BTreeSet::new(), BTreeSet::new());
        for (name, is_idle) in bucket.list(LOG, after).await?.iter().filter_map(|it| RoundName::parse(&it.path)) {
            if is_idle { &mut idle_marks } else { &mut rounds }.insert(name);
        }
        Ok(Self { bucket: bucket.clone(), backups, rounds, idle_marks })
    }

    /// The last moment that a backup can be restored to.
    pub fn reach_of(&self, backup: &BackupName) -> Timestamp {
        let in_chain = self.rounds.iter().chain(&self.idle_marks).filter(|round| round.chain == backup.chain);
        in_chain.map(|round| round.until).fold(backup.time, Ord::max)
    }

    /// The spans of time that can be restored, for an error.
    pub fn spans(&self) -> String {
        let mut firsts = self.backups.clone();
        firsts.dedup_by_key(|backup| backup.chain);
        let span = |it: &BackupName| {
            format!("from {} to {}", crate::format_time(it.time), crate::format_time(self.reach_of(it)))
        };
        firsts.iter().map(span).collect::<Vec<_>>().join(", and ")
    }

    /// The last backup that can be restored to a moment.
    pub fn backup_for(&self, time: Timestamp) -> Result<BackupName> {
        match self.backups.iter().rfind(|backup| backup.time <= time && time <= self.reach_of(backup)) {
            Some(backup) => Ok(*backup),
            None => refuse!(
                "{} cannot be restored to {}, only {}",
                self.bucket.url(),
                crate::format_time(time),
                self.spans()
            ),
        }
    }

    pub async fn describe(&self) -> Vec<BackupInfo> {
        let mut infos = Vec::new();
        for &name in &self.backups {
            let manifest = self.bucket.get(&name.path()).await;
            let info = BackupInfo::of(&self.bucket, name, manifest.as_ref().map_err(ToString::to_string));
            infos.push(BackupInfo { restorable_until: self.reach_of(&name), ..info });
        }
        infos
    }

    /// The rounds that take a backup up to a moment, or as far as there are any. Their cursors are left out. Fails if one is
    /// missing.
    pub async fn rounds_after(&self, manifest: &Manifest, until: Timestamp) -> Result<Vec<Round>> {
        let first = manifest.first_round;
        let is_wanted = |round: &&RoundName| round.chain == first.chain && round.number >= first.number;
        let mut ends = self.rounds.iter().chain(&self.idle_marks).filter(is_wanted).collect::<Vec<_>>();
        ends.sort();
        let last =
            ends.iter().find(|round| round.until >= until).or(ends.last()).map_or(first.number, |round| round.number);
        let names: Vec<_> =
            self.rounds.iter().filter(is_wanted).filter(|it| it.number <= last && **it != first).collect();
        if last > names.last().map_or(first.number, |round| round.number) {
            return Err(self.bucket.damage(&format!("{}-*", RoundName::path_before(last)), "is missing"));
        }
        let read = |path: String| async move {
            self.bucket.get(&path).await.map(|it| Round { cursor: Default::default(), ..it })
        };
        let reads: Vec<_> = names.iter().map(|name| read(name.path())).collect();
        let rounds: Vec<Round> = stream::iter(reads).buffered(ROUNDS_AT_ONCE).try_collect().await?;
        let mut needed = rounds.iter().filter_map(|round| round.previous).chain([manifest.last_round]);
        match needed.find(|round| round.number >= first.number && *round != first && !self.rounds.contains(round)) {
            Some(missing) => Err(self.bucket.damage(&missing.path(), "is missing")),
            None => Ok(rounds),
        }
    }
}
