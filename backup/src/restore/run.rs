//! The steps of a restore: choose the tables, check them, fill staged copies, and only then publish those.
//!
//! A merge writes into the live table instead, so it reads and checks every object first.

use std::collections::BTreeMap;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use terrace_cql::engine::KeyspaceRestore;
use terrace_cql::schema::Schema;
use terrace_storage::store::LoadSource;
use terrace_storage::{TableId, Token};

use super::archive::SavedArchive;
use super::saved::Saved;
use super::snapshot::SavedSnapshot;
use super::{IfRows, RestoreReport, RestoreRequest};
use crate::bucket::{Bucket, Location};
use crate::full_backup::with_patience;
use crate::inventory::Inventory;
use crate::lease::Lease;
use crate::status::Tracker;
use crate::{Error, Node, Result, refuse};

const TABLES_AT_ONCE: usize = 3;

pub struct Restore<'a> {
    pub node: &'a Node,
    pub request: &'a RestoreRequest,
    pub tracker: &'a Tracker,
}

/// A live table that saved rows are merged into.
struct Merge {
    saved: TableId,
    live: TableId,
    keyspace: String,
    name: String,
}

impl Restore<'_> {
    /// `None` if the source is no snapshot.
    pub async fn use_snapshot(&self) -> Result<Option<RestoreReport>> {
        let Some(Location::Folder(path)) = self.request.from.as_deref().and_then(Location::parse) else {
            return Ok(None);
        };
        let Some(saved) = SavedSnapshot::open(self.node.database.env().clone(), path).await? else { return Ok(None) };
        if self.request.at.is_some() {
            refuse!("a snapshot is of one moment; leave out --at");
        } else if self.select(&saved).await?.is_empty() {
            refuse!("the snapshot has no {}", self.what());
        }
        self.run(&saved).await.map(Some)
    }

    /// Restores from this node's own folder if that is the first and has what is asked for, or else from the only other that has.
    pub async fn use_archives(&self, databases: Vec<Bucket>, is_first_own: bool) -> Result<RestoreReport> {
        let mut leases = Vec::new();
        let outcome = async {
            let (mut found, mut refusal) = (Vec::new(), None);
            for (position, bucket) in databases.iter().enumerate() {
                // Credentials that only read get no lease, and a restore that loses an object then says so.
                leases.extend(Lease::for_use(bucket).await.ok());
                match self.find(bucket).await {
                    Ok(saved) => found.extend(saved),
                    Err(Error::Invalid(reason)) => {
                        refusal = Some(refusal.map_or(reason.clone(), |it| format!("{it}; {reason}")))
                    }
                    Err(error) => return Err(error),
                }
                if is_first_own && position == 0 && !found.is_empty() {
                    break;
                }
            }
            match (&found[..], refusal) {
                ([only], _) => self.run(only).await,
                ([], Some(reason)) => Err(Error::Invalid(reason)),
                ([], None) if databases.is_empty() => refuse!("there is no backup or snapshot there"),
                ([], None) => refuse!("no backup there has {}", self.what()),
                (several, _) => {
                    let urls: Vec<_> = several.iter().map(|saved| saved.bucket.url()).collect();
                    refuse!("several clusters have backups there; give --from one of {}", urls.join(", "))
                }
            }
        };
        let outcome = outcome.await;
        for lease in leases {
            lease.release().await;
        }
        outcome
    }

    fn what(&self) -> String {
        self.request.only.as_ref().map_or("any keyspace".into(), ToString::to_string)
    }

    /// The state in one database's folder that has what is asked for, if there is one.
    async fn find(&self, bucket: &Bucket) -> Result<Option<SavedArchive>> {
        let inventory = Inventory::read(bucket, false).await?;
        let saved = match self.request.at {
            Some(time) if !inventory.backups.is_empty() => Some(SavedArchive::at(&inventory, time).await?),
            _ => SavedArchive::latest(&inventory).await?,
        };
        let Some(saved) = saved else { return Ok(None) };
        match &self.request.only {
            _ if !self.select(&saved).await?.is_empty() => Ok(Some(saved)),
            Some(name) if self.request.at.is_none() => SavedArchive::before_drop(&inventory, name).await,
            _ => Ok(None),
        }
    }

    async fn select(&self, saved: &dyn Saved) -> Result<Vec<KeyspaceRestore>> {
        let live = self.node.engine.restorer().current_schema().await?;
        self.request.select(saved.schema(), &live, |table| saved.has_rows_of(table))
    }

    async fn run(&self, saved: &dyn Saved) -> Result<RestoreReport> {
        let (restorer, selected) = (self.node.engine.restorer(), self.select(saved).await?);
        let (live, mut staged) = (restorer.current_schema().await?, selected.clone());
        let merges = self.take_merges(&mut staged, &live)?;
        for restore in &staged {
            restorer.check(restore)?;
            self.check_no_rows(restore).await?;
        }
        let tables: Vec<_> = selected.iter().flat_map(|it| &it.tables).map(|(table, _)| &**table).collect();
        if selected.is_empty() {
            refuse!("no backup there has {}", self.what());
        }
        let bytes = saved.check(&tables, !merges.is_empty(), self.tracker).await?;

        let mut report = RestoreReport { bytes, ..saved.describe() };
        if let Err(error) = self.fill_and_publish(saved, (&staged, &merges), &mut report).await {
            // What is left of the staged tables is dropped later, if this fails too.
            let _ = restorer.discard_staged().await;
            for restore in staged.iter().filter(|restore| !live.keyspaces.contains_key(&restore.name)) {
                let _ = restorer.drop_if_empty(&restore.name).await;
            }
            return Err(match &report.tables[..] {
                [] => error,
                done => Error::WriteFailure(format!("{error}; only these have been restored: {}", done.join(", "))),
            });
        }
        with_patience(|| restorer.restore_roles(&saved.schema().roles, &selected, self.request.only.is_none())).await?;
        self.tracker.step("building views", 1);
        for restore in &selected {
            restorer.wait_for_views(restore).await;
        }
        tracing::info!(from = report.from, tables = report.tables.len(), "restored");
        Ok(report)
    }

    /// Takes the tables that are to be merged into live ones out of `restores`.
    fn take_merges(&self, restores: &mut [KeyspaceRestore], live: &Schema) -> Result<Vec<Merge>> {
        let mut merges = Vec::new();
        for restore in restores.iter_mut().filter(|_| self.request.if_rows == IfRows::Merge) {
            let Some(keyspace) = live.keyspaces.get(&restore.name) else { continue };
            for (saved, name) in restore.tables.extract_if(.., |(_, name)| keyspace.tables.contains_key(name)) {
                let live = keyspace.table(&name)?;
                self.node.engine.restorer().check_mergeable(&saved, live)?;
                merges.push(Merge { saved: saved.id, live: live.id, keyspace: keyspace.name.clone(), name });
            }
        }
        Ok(merges)
    }

    async fn check_no_rows(&self, restore: &KeyspaceRestore) -> Result<()> {
        let restorer = self.node.engine.restorer();
        let live = restorer.current_schema().await?;
        let keyspace = live.keyspaces.get(&restore.name).filter(|_| self.request.if_rows != IfRows::Overwrite);
        for table in restore.tables.iter().filter_map(|(_, name)| keyspace?.tables.get(name)) {
            if with_patience(|| restorer.has_rows(table)).await? {
                refuse!(
                    "{}.{} has rows; restore beside it with --as, in its place with --overwrite, or into it with --merge",
                    table.keyspace,
                    table.name
                );
            }
        }
        Ok(())
    }

    async fn fill_and_publish(
        &self,
        saved: &dyn Saved,
        (staged, merges): (&[KeyspaceRestore], &[Merge]),
        report: &mut RestoreReport,
    ) -> Result<()> {
        let (restorer, mut ids) = (self.node.engine.restorer(), Vec::new());
        let mut targets: BTreeMap<_, _> = merges.iter().map(|merge| (merge.saved, merge.live)).collect();
        for restore in staged {
            let new = restorer.stage(restore).await?;
            targets.extend(restore.tables.iter().map(|(table, _)| table.id).zip(new.iter().copied()));
            ids.push(new);
        }
        let note_merges = || async {
            for merge in merges {
                with_patience(|| restorer.note_load(&merge.keyspace, &merge.name)).await?;
            }
            Ok(())
        };
        note_merges().await?;
        self.tracker.step("restoring", report.bytes);
        let filled = self.fill(saved, &targets).await;
        filled.and(note_merges().await)?;
        report.tables.extend(merges.iter().map(|merge| format!("{}.{}", merge.keyspace, merge.name)));

        self.tracker.step("publishing", 1);
        for restore in staged {
            self.check_no_rows(restore).await?;
        }
        for (restore, ids) in staged.iter().zip(&ids) {
            report.warnings.extend(restorer.publish(restore, ids).await?);
            report.tables.extend(restore.tables.iter().map(|(_, name)| format!("{}.{name}", restore.name)));
        }
        Ok(())
    }

    async fn fill(&self, saved: &dyn Saved, targets: &BTreeMap<TableId, TableId>) -> Result<()> {
        let load = |(table, target): (TableId, TableId)| async move {
            let (listing, files) = saved.sstables(table)?;
            if listing.files_within(&(Token::MIN..=Token::MAX)).is_empty() {
                return Ok(());
            }
            self.node.loader.load(target, &listing, &Counted(&*files, self.tracker)).await
        };
        let loads: Vec<_> = targets.clone().into_iter().map(load).collect();
        stream::iter(loads).buffer_unordered(TABLES_AT_ONCE).try_collect::<()>().await?;
        saved.replay(targets, &*self.node.store, self.tracker).await
    }
}

/// Reports the progress of a load.
struct Counted<'a>(&'a dyn LoadSource, &'a Tracker);

impl LoadSource for Counted<'_> {
    fn read(&self, file: u64) -> BoxStream<'_, Result<Vec<u8>>> {
        self.0.read(file).inspect_ok(|piece| self.1.advance(piece.len() as u64, piece.len() as u64)).boxed()
    }
}
