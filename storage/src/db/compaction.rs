//! Replaces SSTables by their merge. Inputs are picked and claimed in one step, and swapped out in one edit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::pick::pick;
use super::rewrite::Job;
use super::shared::Shared;
use super::version::{Tree, Version};
use crate::cursor::Cursor;
use crate::error::{Error, Result};
use crate::model::{PartitionKey, TableId, Token};
use crate::sstable::{Purpose, SsTable, SsTableCursor};

/// Back-pressure: a table with this many SSTables is not flushed until compaction has caught up.
const MAX_SSTABLES: usize = 48;
const POLL: Duration = Duration::from_millis(100);

/// The numbers of the SSTables that are being compacted.
pub(super) type Claims = Mutex<BTreeSet<u64>>;

/// A hold on SSTables, which keeps other compactions off them.
pub(super) struct Claim<'a> {
    shared: &'a Shared,
    tree: Tree,
    inputs: Vec<Arc<SsTable>>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.shared.claims.lock().retain(|&number| self.inputs.iter().all(|input| input.id().number != number));
        self.shared.progress.ring();
    }
}

impl Shared {
    /// Does one compaction, if one is due. The table with the most files goes first.
    pub fn compact_what_is_due(&self) -> Result<bool> {
        self.health.check()?;
        let claim = self.claim(|version, claimed| {
            let idle =
                |tree: &Tree| tree.sstables.iter().filter(|s| !claimed.contains(&s.id().number)).cloned().collect();
            let due = version
                .trees
                .values()
                .filter_map(|tree| Some((tree.clone(), pick(idle(tree), |sstable| sstable.size())?)));
            due.max_by_key(|(tree, _)| tree.sstables.len())
        });
        claim.map_or(Ok(false), |claim| self.compact(claim).map(|()| true))
    }

    /// Merges those of a table's SSTables that are `wanted` into one, after the compactions of them that are running.
    pub fn compact_all(&self, table: TableId, wanted: impl Fn(&SsTable) -> bool) -> Result<()> {
        loop {
            self.health.check()?;
            let (seen, mut is_busy) = (self.progress.rings(), false);
            let claim = self.claim(|version, claimed| {
                let tree = version.trees.get(&table)?;
                let inputs: Vec<_> = tree.sstables.iter().filter(|sstable| wanted(sstable)).cloned().collect();
                is_busy = inputs.iter().any(|sstable| claimed.contains(&sstable.id().number));
                (!is_busy && !inputs.is_empty()).then(|| (tree.clone(), inputs))
            });
            if !is_busy {
                return claim.map_or(Ok(()), |claim| self.compact(claim));
            }
            self.progress.wait(seen, POLL);
        }
    }

    pub fn claim(
        &self,
        choose: impl FnOnce(&Version, &BTreeSet<u64>) -> Option<(Arc<Tree>, Vec<Arc<SsTable>>)>,
    ) -> Option<Claim<'_>> {
        let mut claimed = self.claims.lock();
        let (tree, inputs) = choose(&self.forest.version(), &claimed)?;
        claimed.extend(inputs.iter().map(|input| input.id().number));
        Some(Claim { shared: self, tree: self.forest.outline(&tree), inputs })
    }

    fn compact(&self, claim: Claim<'_>) -> Result<()> {
        let (start, Claim { tree, inputs, .. }) = (Instant::now(), &claim);
        let first = PartitionKey::before(Token::MIN);
        let open = |input| Ok(Box::new(SsTableCursor::seek(input, &first, Purpose::Upkeep)?) as Box<dyn Cursor>);
        let sources = inputs.iter().map(|input| open(input)).collect::<Result<_>>()?;
        let output = self.write_sstable(tree, sources, Job::Compaction(inputs))?;
        self.metrics.compaction_read.increment(inputs.iter().map(|input| input.size()).sum());
        self.metrics.compaction_written.increment(output.as_ref().map_or(0, |sstable| sstable.size()));

        self.forest.edit(|version, retired| match version.successor_mut(tree) {
            Some(tree) => {
                retired.extend(tree.sstables.extract_if(.., |old| inputs.iter().any(|input| Arc::ptr_eq(input, old))));
                tree.sstables.extend(output);
            }
            None => retired.extend(output),
        });
        self.metrics.compactions.increment(1);
        self.metrics.compaction_time.record(start.elapsed());
        drop(claim);
        self.checkpoint()
    }

    /// Holds a flush while its table has too many SSTables. That in turn holds writes, once the memtables fill.
    pub fn wait_for_compaction(&self, table: TableId) -> Result<()> {
        let is_behind = || self.forest.version().trees.get(&table).is_some_and(|t| t.sstables.len() >= MAX_SSTABLES);
        loop {
            let seen = self.progress.rings();
            if !is_behind() {
                return Ok(());
            } else if self.health.is_closing() {
                return Err(Error::closed());
            } else if let Some(failure) = self.health.compaction_failure.lock().clone() {
                return Err(failure);
            }
            // Rather than sit idle, lend a hand. With nothing to pick and nothing running, waiting would not help.
            if !self.compact_what_is_due()? {
                if self.claims.lock().is_empty() {
                    return Ok(());
                }
                self.progress.wait(seen, POLL);
            }
        }
    }
}
