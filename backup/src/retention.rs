//! Removes the backups that are no longer to be kept, and then every object that no kept backup needs.
//!
//! What a failed backup or removal has left goes with the next backup that expires.

use std::collections::BTreeSet;

use terrace_storage::Timestamp;

use crate::Result;
use crate::bucket::Bucket;
use crate::inventory::Inventory;
use crate::layout::{BACKUPS, BackupName, FILES, FileName, PARTS, PartName, RoundName};
use crate::lease::Lease;
use crate::records::Manifest;

const DELETIONS_AT_ONCE: usize = 500;

/// Keeps what it takes to restore any moment from `oldest` on. Returns false if the bucket is in use, and nothing was done.
pub async fn remove_before(bucket: &Bucket, oldest: Timestamp) -> Result<bool> {
    let backups = bucket.list(BACKUPS, None).await?;
    if backups.iter().filter_map(|it| BackupName::parse(&it.path)).filter(|backup| backup.time <= oldest).count() < 2 {
        return Ok(true);
    }
    let Some(lease) = Lease::for_removal(bucket).await? else { return Ok(false) };
    let outcome = remove(bucket, oldest, &lease).await;
    lease.release().await;
    outcome.map(|()| true)
}

async fn remove(bucket: &Bucket, oldest: Timestamp, lease: &Lease) -> Result<()> {
    let Inventory { backups, rounds, idle_marks, .. } = Inventory::read(bucket, false).await?;
    let (expired, kept) = backups.split_at(backups.iter().rposition(|backup| backup.time <= oldest).unwrap_or(0));
    let Some(first_round) = kept.first().map(|backup| backup.first_round) else { return Ok(()) };
    let mut needed = BTreeSet::new();
    for backup in kept {
        needed.extend(bucket.get::<Manifest>(&backup.path()).await?.files());
    }
    let files = bucket.list(FILES, None).await?.into_iter().filter_map(|it| FileName::parse(&it.path));
    let parts = bucket.list(PARTS, None).await?.into_iter().filter_map(|it| PartName::parse(&it.path));
    let is_old = |round: &&RoundName| round.number < first_round;
    // The manifests go first, so that no backup is ever listed without its files.
    let steps: [Vec<_>; 2] = [
        expired.iter().map(BackupName::path).collect(),
        (files.filter(|file| !needed.contains(file)).map(|file| file.path()))
            .chain(rounds.iter().filter(is_old).map(RoundName::path))
            .chain(idle_marks.iter().filter(is_old).map(RoundName::idle_path))
            .chain(parts.filter(|part| part.round < first_round).map(|part| part.path()))
            .collect(),
    ];
    for paths in steps.iter().flat_map(|paths| paths.chunks(DELETIONS_AT_ONCE)) {
        lease.check()?;
        bucket.delete(paths).await?;
    }
    if !expired.is_empty() {
        tracing::info!(backups = expired.len(), "removed old backups");
    }
    Ok(())
}
