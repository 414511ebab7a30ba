//! Keeps the index pages of all SSTables within one budget, evicting by the CLOCK rule.
//!
//! Each page has a slot in its SSTable, so a lookup takes only that slot's read lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};

use super::index::Page;

/// Where a page is, while it is in memory.
#[derive(Default)]
pub(super) struct Slot {
    page: RwLock<Option<Arc<Page>>>,
    used: AtomicBool,
}

impl Slot {
    pub fn peek<R>(&self, look: impl FnOnce(&Arc<Page>) -> R) -> Option<R> {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        self.page.read().as_ref().map(look)
    }

    /// Returns the memory freed.
    fn clear(&self) -> usize {
        self.page.write().take().map_or(0, |page| page.memory())
    }
}

pub(crate) struct IndexCache {
    budget: usize,
    filled: Mutex<Filled>,
}

/// The slots that hold a page, the next to be looked at first.
#[derive(Default)]
struct Filled {
    slots: VecDeque<Arc<Slot>>,
    size: usize,
}

impl IndexCache {
    pub fn new(budget: usize) -> Self {
        Self { budget, filled: Mutex::default() }
    }

    /// The memory that the pages take.
    pub fn size(&self) -> usize {
        self.filled.lock().size
    }

    pub(super) fn has_room(&self) -> bool {
        self.size() < self.budget
    }

    pub(super) fn insert(&self, slot: &Arc<Slot>, page: Page) -> Arc<Page> {
        let mut filled = self.filled.lock();
        if let Some(loaded_meanwhile) = slot.peek(Arc::clone) {
            return loaded_meanwhile;
        }
        let page = Arc::new(page);
        *slot.page.write() = Some(page.clone());
        filled.size += page.memory();
        filled.slots.push_back(slot.clone());

        let mut chances = filled.slots.len();
        while filled.size > self.budget {
            let Some(slot) = filled.slots.pop_front() else { break };
            if slot.used.swap(false, Relaxed) && chances > 0 {
                chances -= 1;
                filled.slots.push_back(slot);
            } else {
                filled.size -= slot.clear();
            }
        }
        page
    }

    /// Frees the pages of an SSTable that has gone.
    pub(super) fn release(&self, slots: &[Arc<Slot>]) {
        let mut filled = self.filled.lock();
        filled.size -= slots.iter().map(|slot| slot.clear()).sum::<usize>();
        filled.slots.retain(|slot| slot.page.read().is_some());
    }
}
