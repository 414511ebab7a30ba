//! A snapshot's folder on this node, as the source of a restore.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use terrace_cql::schema::{Schema, Table};
use terrace_storage::store::{LoadSource, StoreFuture, read_error};
use terrace_storage::{Env, ExportListing, ExportUnion, SnapshotFolder, TableId, Token};

use super::RestoreReport;
use super::saved::Saved;
use crate::bucket::blocking;
use crate::files::PIECE_SIZE;
use crate::status::Tracker;
use crate::{Error, Result};

/// For each file of a listing: its number in the snapshot, and its size.
type Origins = BTreeMap<u64, (u64, u64)>;

pub struct SavedSnapshot {
    path: PathBuf,
    folder: Arc<SnapshotFolder>,
    schema: Schema,
}

struct SnapshotFiles(Arc<SnapshotFolder>, Origins);

impl SavedSnapshot {
    /// `None` if the folder is no snapshot.
    pub async fn open(env: Env, path: PathBuf) -> Result<Option<Self>> {
        let place = path.clone();
        let folder = blocking(move || match SnapshotFolder::open(&env, &place) {
            Err(terrace_storage::Error::Refused(reason)) => Err(Error::Invalid(reason)),
            other => other.map_err(read_error),
        });
        let Some(folder) = folder.await? else { return Ok(None) };
        Ok(Some(Self { schema: Schema::from_metadata(folder.metadata())?, folder: folder.into(), path }))
    }

    fn files_of(&self, table: TableId) -> Result<(ExportListing, Origins)> {
        let (mut union, all) = (ExportUnion::default(), Token::MIN..=Token::MAX);
        for listing in self.folder.listings(table).map_err(read_error)? {
            let sizes = listing.files_within(&all);
            union.add(&listing, &all, |number| Some((number, *sizes.get(&number)?))).map_err(read_error)?;
        }
        Ok(union.finish())
    }
}

impl Saved for SavedSnapshot {
    fn describe(&self) -> RestoreReport {
        let partial = "a node of a cluster took this snapshot, so it has only the slices that the node had; if those were not \
                       all, restore the other nodes' snapshots with --merge";
        RestoreReport {
            from: self.path.display().to_string(),
            at: self.folder.taken().saturating_mul(1_000_000),
            warnings: self.folder.is_of_cluster_node().then(|| partial.into()).into_iter().collect(),
            ..RestoreReport::default()
        }
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn has_rows_of(&self, table: &Table) -> bool {
        self.folder.has_table(&format!("{}.{}", table.keyspace, table.name))
    }

    /// A snapshot's files have no checksum of the whole, so their blocks are always checked first.
    fn check<'a>(&'a self, tables: &'a [&'a Table], _: bool, tracker: &'a Tracker) -> StoreFuture<'a, u64> {
        Box::pin(async move {
            let mut files = BTreeSet::new();
            for table in tables {
                files.extend(self.files_of(table.id)?.1.into_values());
            }
            let bytes = files.iter().map(|(_, size)| size).sum();
            tracker.step("verifying", bytes);
            for (number, size) in files {
                let folder = self.folder.clone();
                blocking(move || folder.check(number).map_err(read_error)).await?;
                tracker.advance(size, 0);
            }
            Ok(bytes)
        })
    }

    fn sstables(&self, table: TableId) -> Result<(ExportListing, Box<dyn LoadSource + '_>)> {
        self.files_of(table).map(|(listing, files)| (listing, Box::new(SnapshotFiles(self.folder.clone(), files)) as _))
    }
}

impl LoadSource for SnapshotFiles {
    fn read(&self, file: u64) -> BoxStream<'_, Result<Vec<u8>>> {
        let (number, size) = self.1.get(&file).copied().unwrap_or_default();
        let read = move |offset: u64| {
            let (folder, mut bytes) = (self.0.clone(), vec![0; PIECE_SIZE.min(size - offset) as usize]);
            blocking(move || folder.read_at(number, &mut bytes, offset).map(|()| bytes).map_err(read_error))
        };
        stream::iter((0..size).step_by(PIECE_SIZE as usize)).then(read).boxed()
    }
}
