//! Reads at `QUORUM` that wait together for their replicas to be confirmed as current, and are then answered from RAM.

use terrace_storage::{KeyRef, TableId, Token};

use super::plan::{Action, Plan};
use crate::request::Options;
use crate::{Consistency, Store};

/// A larger group would hold up its first reads, and have too many responses at once.
const MAX_READS: usize = 128;

/// The partitions of the reads that [`Engine::join_read_group`](super::Engine::join_read_group) has taken.
#[derive(Default)]
pub struct ReadGroup(Vec<(TableId, Token)>);

impl ReadGroup {
    /// Whether it has no reads.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it should be confirmed before it takes another read.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_READS
    }

    #[inline]
    pub(super) fn takes(options: &Options<'_>) -> bool {
        matches!(options.consistency, Consistency::Quorum | Consistency::LocalQuorum) && options.paging_state.is_none()
    }

    pub(super) fn add(&mut self, plan: &Plan, options: &Options<'_>, store: &dyn Store) -> Option<()> {
        matches!(&plan.action, Action::Select(select) if select.peeks_one_partition()).then_some(())?;
        let intent = plan.prefetch.as_ref()?.intent(options.values.iter().copied())?;
        let key = KeyRef::new(&intent.key);
        (options.names.is_empty() && store.replicated()?.is_at_hand(intent.table, key))
            .then(|| self.0.push((intent.table, key.token)))
    }

    pub(super) async fn confirm(self, store: &dyn Store) -> bool {
        let Some(cluster) = store.replicated() else { return true };
        cluster.confirm(self.0).await.unwrap_or(false)
    }
}
