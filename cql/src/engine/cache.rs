//! The prepared statements, within a byte budget.
//!
//! A lookup takes no lock and writes to no shared memory. Each shard is an immutable map, which is replaced whole under
//! the queue's lock. Eviction is second-chance: statements that have not been used lately go first.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use md5::{Digest, Md5};
use parking_lot::Mutex;

use super::plan::Plan;
use crate::{Result, ensure};

/// Names a prepared statement.
pub(super) type Id = [u8; 16];

/// A statement that has been prepared.
pub(super) struct Entry {
    pub id: Id,
    /// The latest plan. It is made again when the schema has changed.
    pub plan: ArcSwap<Plan>,
    used: AtomicBool,
    weight: usize,
}

impl Entry {
    pub fn new(id: Id, plan: Plan) -> Self {
        let columns = plan.variables.len() + plan.result().map_or(0, |result| result.columns.len());
        // A short token of the text can become a term many times its size.
        let weight = 1024 + 16 * plan.text.len() + 192 * columns;
        Self { id, plan: ArcSwap::from_pointee(plan), used: AtomicBool::new(false), weight }
    }
}

/// The id that Cassandra gives the same statement.
pub(super) fn id_of(plan: &Plan) -> Id {
    Md5::new().chain_update(plan.keyspace.as_deref().unwrap_or_default()).chain_update(&plan.text).finalize().into()
}

/// A hasher that takes the low bits of an id, which is a digest already.
#[derive(Default)]
struct LowBits(u64);

impl Hasher for LowBits {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.last_chunk().map_or(0, |&low| u64::from_le_bytes(low));
    }
}

type Shard = HashMap<Id, Arc<Entry>, BuildHasherDefault<LowBits>>;

pub(super) struct Cache {
    /// By the first byte of the id.
    shards: Box<[ArcSwap<Shard>; 256]>,
    pub budget: AtomicUsize,
    queue: Mutex<Queue>,
}

/// Every entry, next victim first.
#[derive(Default)]
struct Queue {
    entries: VecDeque<Arc<Entry>>,
    weight: usize,
}

impl Cache {
    pub fn new(budget: usize) -> Self {
        Self {
            shards: Box::new(std::array::from_fn(|_| ArcSwap::default())),
            budget: budget.into(),
            queue: Mutex::default(),
        }
    }

    /// Calls `visit` with the statement that has this id, if there is one.
    #[inline]
    pub fn with<T>(&self, id: &[u8], visit: impl FnOnce(&Arc<Entry>) -> T) -> Option<T> {
        let id: &Id = id.try_into().ok()?;
        let shard = self.shards[usize::from(id[0])].load();
        let entry = shard.get(id)?;
        if !entry.used.load(Relaxed) {
            entry.used.store(true, Relaxed);
        }
        Some(visit(entry))
    }

    /// Adds a statement, or gives a new plan to one that is there.
    pub fn insert(&self, entry: Entry) -> Result<()> {
        ensure!(
            entry.weight <= self.budget.load(Relaxed) / 2,
            "the statement would take over half of limits.prepared_size; use bind markers in place of its literals, or split it"
        );
        let mut queue = self.queue.lock();
        if let Some(known) = self.with(&entry.id, Arc::clone) {
            let plan = entry.plan.into_inner();
            ensure!(known.plan.load().text == plan.text, "another statement has the same id; add a space to this one");
            known.plan.store(plan);
            return Ok(());
        }
        let mut second_chances = queue.entries.len();
        while queue.weight + entry.weight > self.budget.load(Relaxed)
            && let Some(victim) = queue.entries.pop_front()
        {
            if victim.used.swap(false, Relaxed) && second_chances > 0 {
                second_chances -= 1;
                queue.entries.push_back(victim);
            } else {
                queue.weight -= victim.weight;
                self.edit_shard(victim.id, |shard| shard.remove(&victim.id));
            }
        }
        let entry = Arc::new(entry);
        queue.weight += entry.weight;
        queue.entries.push_back(entry.clone());
        self.edit_shard(entry.id, |shard| shard.insert(entry.id, entry));
        Ok(())
    }

    /// Every statement.
    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.queue.lock().entries.iter().cloned().collect()
    }

    fn edit_shard<T>(&self, id: Id, edit: impl FnOnce(&mut Shard) -> T) {
        let slot = &self.shards[usize::from(id[0])];
        let mut shard = Shard::clone(&slot.load());
        edit(&mut shard);
        slot.store(Arc::new(shard));
    }
}
