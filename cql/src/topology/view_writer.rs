//! Writes on a standalone node. A write and the updates of its views are one mutation.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use terrace_storage::store::{Affected, Derivation, Derived, VIEW_VERSION_KEY, view_version_in};
use terrace_storage::{Change, Command, Mutation, TableId, Timestamp};
use tokio::sync::Mutex;

use super::SharedViewRules;
use super::epoch::Epochs;
use crate::{Consistency, Latches, ReadOptions, Result, Store, WriteOptions};

const LATCHES: usize = 8192;
/// How far ahead the stored bound on versions is set, in microseconds.
const VERSION_LEASE: Timestamp = 60_000_000;

pub(super) struct ViewWriter {
    store: Arc<dyn Store>,
    rules: SharedViewRules,
    /// Apart from those of conditions and counters, which a write may hold while it waits for these.
    latches: Latches,
    epochs: Epochs,
    /// No write is under way that does not know of the views with smaller ids.
    fenced: AtomicU64,
    /// The last version, and the stored bound.
    versions: Mutex<(Timestamp, Timestamp)>,
}

impl ViewWriter {
    pub fn new(store: Arc<dyn Store>, rules: SharedViewRules) -> Self {
        let bound = view_version_in(store.metadata_entry(VIEW_VERSION_KEY));
        let (latches, versions) = (Latches::new(LATCHES), (bound, bound).into());
        Self { store, rules, latches, epochs: Epochs::new(), fenced: AtomicU64::new(0), versions }
    }

    /// Waits for the writes that do not know of a view. The current rules must have it.
    pub async fn fence(&self, view: TableId) -> Result<()> {
        if self.fenced.load(Ordering::Acquire) <= view.0 {
            self.epochs.advance().await;
            // A command also waits for earlier writes whose requests were abandoned, and so have left their epoch.
            self.store.command(Command::default()).await?;
            self.fenced.fetch_max(view.0 + 1, Ordering::AcqRel);
        }
        Ok(())
    }

    /// `guard` is kept until the write is visible or has failed.
    pub async fn write(&self, mutation: Mutation, options: WriteOptions, guard: Option<Box<dyn Send>>) -> Result<()> {
        let epoch = self.epochs.enter();
        if self.rules.load().affected_by(&mutation).is_none() {
            return self.store.write(mutation, options, guard).await;
        }
        drop(epoch);
        Box::pin(self.write_with_views(mutation, options, guard)).await
    }

    async fn write_with_views(
        &self,
        write: Mutation,
        options: WriteOptions,
        guard: Option<Box<dyn Send>>,
    ) -> Result<()> {
        let (_epoch, rules, partitions) = loop {
            let (epoch, rules) = (self.epochs.enter(), self.rules.load_full());
            match rules.affected_by(&write) {
                None => return self.store.write(write, options, guard).await,
                Some(Affected { newest_view, .. }) if self.fenced.load(Ordering::Acquire) <= newest_view.0 => {
                    drop(epoch);
                    self.fence(newest_view).await?;
                }
                Some(Affected { partitions, .. }) => break (epoch, rules, partitions),
            }
        };
        let guard = Arc::new(parking_lot::Mutex::new((guard, self.latches.acquire(&partitions).await)));
        loop {
            let (version, now) = (self.next_version().await?, self.store.now());
            let read =
                |read| self.store.read(read, ReadOptions { consistency: Consistency::One, since: now, home: None });
            let source = Derivation { read: &read, version, now: now.div_euclid(1_000_000) };
            let Derived { replacement, is_partial, views } = rules.derive(&write, source).await?;
            let mut whole = replacement.unwrap_or_else(|| write.clone());
            whole.append(&views);
            if !whole.is_empty() {
                self.store.write(whole, options, Some(Box::new(guard.clone()))).await?;
            }
            if !is_partial {
                return Ok(());
            }
        }
    }

    /// Versions go on rising after a restart, even if the clock has stepped back.
    async fn next_version(&self) -> Result<Timestamp> {
        let (last, bound) = &mut *self.versions.lock().await;
        let version = self.store.now().max(*last + 1);
        if version > *bound {
            let next_bound = version.saturating_add(VERSION_LEASE);
            let change = Change::PutMetadata(VIEW_VERSION_KEY.into(), next_bound.to_string().into());
            self.store.command(Command(vec![change])).await?;
            *bound = next_bound;
        }
        *last = version;
        Ok(version)
    }
}
