//! Which replica has its rows in which namespace.
//!
//! The halves of a split slice go on sharing its trees, so a split moves no data and adds no tree. A replica that leaves such
//! a namespace never comes back to it. Its tokens there are never read again, and are *trimmed* off later.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use parking_lot::Mutex;
use terrace_storage::{Namespace, Token};

use crate::ids::{GroupId, Slices};

#[derive(Default)]
pub struct Namespaces {
    /// The namespace of each replica, and the depth of its slice unless it is waiting for its first snapshot.
    replicas: Mutex<BTreeMap<GroupId, (Namespace, Option<u8>)>>,
    /// Namespaces that may have rows which no replica owns, each after its keyspace.
    untrimmed: Mutex<BTreeSet<(u32, Namespace)>>,
}

impl Namespaces {
    pub fn set(&self, group: GroupId, namespace: Namespace, depth: Option<u8>) {
        self.replicas.lock().insert(group, (namespace, depth));
    }

    pub fn remove(&self, group: GroupId) {
        self.replicas.lock().remove(&group);
    }

    pub fn has_replica(&self, group: GroupId) -> bool {
        self.replicas.lock().contains_key(&group)
    }

    /// Whether a replica on this node has the group's rows, and has yet to apply the split that made the group.
    pub fn is_yet_to_split_off(&self, group: GroupId, slices: Slices) -> bool {
        let replicas = self.replicas.lock();
        let depth_of = |slice| replicas.get(&GroupId { slice, ..group }).and_then(|&(_, depth)| depth);
        slices.ancestors(group.slice).any(|(slice, split_at)| depth_of(slice).is_some_and(|depth| depth <= split_at))
    }

    /// The slices of a keyspace that have their rows in a namespace, with their depths.
    pub fn owners(&self, keyspace: u32, namespace: Namespace) -> Vec<(u16, u8)> {
        let replicas = self.replicas.lock();
        let owners =
            replicas.range(GroupId { keyspace, slice: 0 }.of_same_keyspace()).filter(|(_, it)| it.0 == namespace);
        owners.map(|(id, (_, depth))| (id.slice, depth.unwrap_or(0))).collect()
    }

    /// Whether any other replica has its rows in this namespace.
    pub fn is_shared(&self, group: GroupId, namespace: Namespace) -> bool {
        self.owners(group.keyspace, namespace).iter().any(|&(slice, _)| slice != group.slice)
    }

    pub fn mark_untrimmed(&self, keyspace: u32, namespace: Namespace) {
        self.untrimmed.lock().insert((keyspace, namespace));
    }

    pub fn take_untrimmed(&self) -> BTreeSet<(u32, Namespace)> {
        std::mem::take(&mut self.untrimmed.lock())
    }
}

/// The ranges of tokens that none of these slices has.
pub fn gaps(slices: Slices, owners: &[(u16, u8)]) -> Vec<RangeInclusive<Token>> {
    let owned: BTreeSet<_> = owners.iter().map(|&(slice, depth)| slices.tokens(slice, depth).into_inner()).collect();
    let (mut gaps, mut next) = (Vec::new(), Some(Token::MIN));
    for (first, last) in owned {
        gaps.extend(next.filter(|&next| next < first).map(|next| next..=Token(first.0 - 1)));
        next = next.zip(last.0.checked_add(1)).map(|(next, after)| next.max(Token(after)));
    }
    gaps.extend(next.map(|next| next..=Token::MAX));
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaps_are_what_no_owner_has() {
        let (slices, quarter) = (Slices(1), |number| Slices(4).tokens(number, 0));
        assert_eq!(gaps(slices, &[(0, 0)]), []);
        assert_eq!(gaps(slices, &[(0, 2), (1, 1)]), [quarter(1)]);
        assert_eq!(gaps(slices, &[(2, 2), (1, 2)]), [quarter(0), quarter(3)]);
    }
}
