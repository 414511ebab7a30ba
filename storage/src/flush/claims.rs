//! Which trees are being flushed. A tree has one flush at a time, and different trees have theirs side by side.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Condvar, Mutex};

use crate::model::TableId;

#[derive(Default)]
pub(crate) struct FlushClaims {
    claimed: Mutex<BTreeSet<TableId>>,
    released: Condvar,
    /// Whether any tree is claimed. Writers read it.
    pub is_busy: Arc<AtomicBool>,
}

/// Keeps other flushes off some trees, until it is dropped.
pub(crate) struct FlushClaim<'a> {
    claims: &'a FlushClaims,
    pub tables: Vec<TableId>,
}

impl FlushClaims {
    /// Waits for each of these trees in turn, in the order of their ids.
    pub fn claim(&self, tables: &[TableId]) -> FlushClaim<'_> {
        let (mut claimed, tables) = (self.claimed.lock(), BTreeSet::from_iter(tables.iter().copied()));
        for &table in &tables {
            self.released.wait_while(&mut claimed, |claimed| claimed.contains(&table));
            claimed.insert(table);
        }
        self.is_busy.store(!claimed.is_empty(), Relaxed);
        FlushClaim { claims: self, tables: tables.into_iter().collect() }
    }

    /// Claims the trees that `choose` picks. It is shown those that it may not.
    pub fn try_claim(&self, choose: impl FnOnce(&BTreeSet<TableId>) -> Vec<TableId>) -> Option<FlushClaim<'_>> {
        let mut claimed = self.claimed.lock();
        let tables = Some(choose(&claimed)).filter(|tables| !tables.is_empty())?;
        claimed.extend(&tables);
        self.is_busy.store(true, Relaxed);
        Some(FlushClaim { claims: self, tables })
    }
}

impl FlushClaim<'_> {
    /// Moves these trees to a claim of their own.
    pub fn split_off(&mut self, tables: &[TableId]) -> Self {
        Self { claims: self.claims, tables: self.tables.extract_if(.., |table| tables.contains(table)).collect() }
    }
}

impl Drop for FlushClaim<'_> {
    fn drop(&mut self) {
        let mut claimed = self.claims.claimed.lock();
        self.tables.iter().for_each(|table| _ = claimed.remove(table));
        self.claims.is_busy.store(!claimed.is_empty(), Relaxed);
        self.claims.released.notify_all();
    }
}
