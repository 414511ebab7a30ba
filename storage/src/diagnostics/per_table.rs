//! A value for each table, made when it is first used. A lookup takes no lock.

use std::sync::Arc;

use arc_swap::ArcSwap;
use imbl::OrdMap;

use crate::model::TableId;

/// One `T` for all of a table's trees.
pub struct PerTable<T>(ArcSwap<OrdMap<TableId, Arc<T>>>);

impl<T> Default for PerTable<T> {
    fn default() -> Self {
        Self(ArcSwap::default())
    }
}

impl<T: Default> PerTable<T> {
    /// Calls `visit` with a table's value.
    #[inline]
    pub fn with<R>(&self, table: TableId, visit: impl FnOnce(&Arc<T>) -> R) -> R {
        let table = table.without_namespace();
        loop {
            if let Some(value) = self.0.load().get(&table) {
                return visit(value);
            }
            self.0.rcu(|all| OrdMap::clone(all).update_with(table, Arc::default(), |old, _| old));
        }
    }

    /// The values so far.
    pub fn all(&self) -> Vec<(TableId, Arc<T>)> {
        self.0.load().iter().map(|(&table, value)| (table, value.clone())).collect()
    }

    /// Removes the values of the tables that no longer exist.
    pub fn retain(&self, exists: impl Fn(TableId) -> bool) {
        for (table, _) in self.all().into_iter().filter(|&(table, _)| !exists(table)) {
            self.0.rcu(|all| all.without(&table));
        }
    }
}
