//! Reads all that some backups need, and checks it, without restoring anything.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use terrace_cql::schema::Schema;
use terrace_storage::store::{LogEvent, read_error};
use terrace_storage::{ExportListing, Timestamp};

use crate::bucket::Bucket;
use crate::inventory::Inventory;
use crate::layout::{BackupName, FileName};
use crate::records::{Manifest, PartInfo};
use crate::status::Tracker;
use crate::{Error, Result};

const OBJECTS_AT_ONCE: usize = 4;

/// What a verification has found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verification {
    /// The number of backups that were checked, each with its archived log.
    pub backups: usize,
    /// The bytes that were read.
    pub bytes: u64,
    /// Each object that is missing or damaged.
    pub problems: Vec<String>,
}

impl Verification {
    /// Checks one backup, or else all.
    pub(crate) async fn add(
        &mut self,
        inventory: &Inventory,
        only: Option<BackupName>,
        tracker: &Tracker,
    ) -> Result<()> {
        let (bucket, mut files, mut parts) = (&inventory.bucket, BTreeSet::new(), Vec::<PartInfo>::new());
        for (position, name) in
            inventory.backups.iter().enumerate().filter(|(_, name)| only.is_none_or(|it| it == **name))
        {
            self.backups += 1;
            let Some(manifest) = self.note(bucket.get::<Manifest>(&name.path()).await)? else { continue };
            let listings = manifest.pieces.iter().try_for_each(|it| ExportListing::decode(&it.listing).map(drop));
            let contents = listings.map_err(read_error).and_then(|()| Schema::from_metadata(&manifest.metadata));
            self.note(contents.map_err(|error| bucket.damage(&name.path(), &format!("is damaged: {error}"))))?;
            files.extend(manifest.files());
            let next = inventory.backups.get(position + 1).filter(|next| next.chain == name.chain);
            let rounds =
                self.note(inventory.rounds_after(&manifest, next.map_or(Timestamp::MAX, |it| it.time)).await)?;
            parts.extend(rounds.into_iter().flatten().flat_map(|round| round.parts));
        }
        parts.sort_by_key(|part| part.name);
        parts.dedup_by_key(|part| part.name);
        let (bytes, damage) = read_all(bucket, &files, &parts, tracker).await?;
        self.bytes += bytes;
        self.problems.extend(damage);
        Ok(())
    }

    /// Records damage, and passes other failures on.
    fn note<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::ReadFailure(problem)) => {
                self.problems.extend((!self.problems.contains(&problem)).then_some(problem));
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

/// Reads files and parts. Returns their size, and what is wrong with them.
pub async fn read_all(
    bucket: &Bucket,
    files: &BTreeSet<FileName>,
    parts: &[PartInfo],
    tracker: &Tracker,
) -> Result<(u64, Vec<String>)> {
    let sizes = files.iter().map(|file| file.size).chain(parts.iter().map(|part| part.size));
    let bytes = sizes.fold(0, u64::saturating_add);
    tracker.step("verifying", bytes);
    let count = |size: u64| tracker.advance(size, size);
    let read_file = |file| bucket.download(file).map_ok(move |piece| count(piece.len() as u64)).try_collect::<()>();
    let read_part =
        |part: PartInfo| async move { bucket.get::<Vec<LogEvent>>(&part.name.path()).await.map(|_| count(part.size)) };
    let files = stream::iter(files.clone()).map(read_file).buffer_unordered(OBJECTS_AT_ONCE);
    let (mut outcomes, mut found) = (
        files.chain(stream::iter(parts.to_vec()).map(read_part).buffer_unordered(OBJECTS_AT_ONCE)),
        Verification::default(),
    );
    while let Some(outcome) = outcomes.next().await {
        found.note(outcome)?;
    }
    Ok((bytes, found.problems))
}
