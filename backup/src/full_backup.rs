//! Takes one backup: a round, the schema, the SSTables of every shard from one node, another round, and then the manifest.
//!
//! Views are left out, since a restore builds them anew.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use terrace_cql::schema::Schema;
use terrace_storage::Token;
use terrace_storage::store::{Archivable, Shard, Store};
use tokio::time::{Instant, sleep};

use crate::bucket::Bucket;
use crate::layout::{BackupName, FILES, FileName};
use crate::lease::Lease;
use crate::message::{Checkpoint, Request, UploadedShard, call, call_coordinator};
use crate::records::Manifest;
use crate::status::Tracker;
use crate::{Error, Result};

/// A backup fails once it has made no headway for this long. That outlasts the death of a node.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(500);
const SHARDS_PER_NODE: usize = 2;

pub struct FullBackup<'a> {
    pub bucket: &'a Bucket,
    pub source: &'a dyn Archivable,
    pub store: &'a dyn Store,
    pub cluster_name: &'a str,
    pub tracker: &'a Tracker,
}

/// Repeats what a failure of a node or of the store may have stopped.
pub async fn with_patience<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut give_up_at = None;
    loop {
        match attempt().await {
            Err(Error::Invalid(reason)) => return Err(Error::Invalid(reason)),
            Err(_) if Instant::now() < *give_up_at.get_or_insert(Instant::now() + PATIENCE) => sleep(RETRY).await,
            outcome => return outcome,
        }
    }
}

impl FullBackup<'_> {
    /// Also returns the bytes that it has uploaded.
    pub async fn take(&self) -> Result<(BackupName, Manifest, u64)> {
        let (_tracking, lease) = (self.tracker.start("starting"), Lease::for_use(self.bucket).await?);
        let outcome = self.take_under(&lease).await;
        lease.release().await;
        outcome
    }

    async fn checkpoint(&self) -> Result<Checkpoint> {
        with_patience(|| call_coordinator(self.source, &Request::Round)).await
    }

    async fn take_under(&self, lease: &Lease) -> Result<(BackupName, Manifest, u64)> {
        let (started, first) = (self.store.now(), self.checkpoint().await?);
        with_patience(|| self.source.catch_up_schema()).await?;
        let metadata = self.store.metadata();
        let schema = Schema::from_metadata(&metadata)?;
        let tables: Vec<_> = schema.tables().filter(|table| table.view().is_none()).map(|table| table.id).collect();
        let shards = self.upload_all(first.marker, self.source.shards(&tables, &(Token::MIN..=Token::MAX))).await?;

        self.tracker.step("finishing", 1);
        let last = self.checkpoint().await?;
        if last.round.chain != first.round.chain {
            return Err(Error::Overloaded("the archived log got a gap during the backup; take another".into()));
        }
        let mut manifest = Manifest {
            cluster_name: self.cluster_name.into(),
            started,
            first_round: first.round,
            cursor: first.cursor,
            last_round: last.round,
            metadata,
            pieces: Vec::new(),
            batches: Vec::new(),
        };
        let uploaded = shards.iter().map(|shard| shard.uploaded_bytes).sum();
        for shard in shards {
            manifest.pieces.extend(shard.pieces);
            manifest.batches.extend(shard.batches);
        }
        let stored = with_patience(|| self.bucket.list(FILES, None)).await?;
        let stored: BTreeSet<_> = stored.iter().filter_map(|object| FileName::parse(&object.path)).collect();
        if let Some(missing) = manifest.files().difference(&stored).next() {
            return Err(self.bucket.damage(&missing.path(), "has been removed during the backup"));
        }
        lease.check()?;
        let name = BackupName { time: last.latest_clock, first_round: first.round.number, chain: first.round.chain };
        let path = name.path();
        with_patience(|| self.bucket.put(&path, &manifest)).await?;
        Ok((name, manifest, uploaded))
    }

    /// A shard that fails is planned anew, since it may have been moved or split, or its node be down.
    async fn upload_all(&self, marker: u64, mut pending: Vec<Shard>) -> Result<Vec<UploadedShard>> {
        let (mut done, mut give_up_at) = (Vec::new(), None);
        self.tracker.step("uploading", pending.len() as u64);
        while !pending.is_empty() {
            let mut by_node = BTreeMap::<_, Vec<_>>::new();
            pending.drain(..).for_each(|shard| by_node.entry(shard.node).or_default().push(shard));
            let nodes: Vec<_> = by_node.into_values().map(|shards| self.upload_from_one_node(marker, shards)).collect();
            let mut failure = None;
            for (uploaded, left, error) in join_all(nodes).await {
                give_up_at.take_if(|_| !uploaded.is_empty());
                done.extend(uploaded);
                failure = failure.or(error);
                pending.extend(left);
            }
            match failure {
                Some(_) if Instant::now() < *give_up_at.get_or_insert(Instant::now() + PATIENCE) => sleep(RETRY).await,
                Some(error) => return Err(error),
                None => {}
            }
            pending = pending.iter().flat_map(|shard| self.source.shards(&shard.tables, &shard.tokens)).collect();
        }
        Ok(done)
    }

    /// Starts no more shards after a failure. Returns those that are done, those that are not, and why.
    async fn upload_from_one_node(
        &self,
        marker: u64,
        shards: Vec<Shard>,
    ) -> (Vec<UploadedShard>, Vec<Shard>, Option<Error>) {
        let failure = &parking_lot::Mutex::new(None);
        let upload = |shard: Shard| async move {
            if failure.lock().is_none() {
                match call::<UploadedShard>(self.source, shard.node, &Request::Upload { marker, shard: shard.clone() })
                    .await
                {
                    Ok(uploaded) => {
                        self.tracker.advance(1, uploaded.uploaded_bytes);
                        return Ok(uploaded);
                    }
                    Err(error) => *failure.lock() = Some(error),
                }
            }
            Err(shard)
        };
        let uploads: Vec<_> = shards.into_iter().map(upload).collect();
        let (mut done, mut left, mut outcomes) =
            (Vec::new(), Vec::new(), stream::iter(uploads).buffer_unordered(SHARDS_PER_NODE));
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(uploaded) => done.push(uploaded),
                Err(shard) => left.push(shard),
            }
        }
        (done, left, failure.lock().take())
    }
}
