//! The ids of nodes, replicas and groups, of which none is ever reused; and the slices of the token ring.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use terrace_storage::Token;

/// The most slices that a keyspace can have.
const MAX_SLICES: u16 = 1 << 15;

/// Names a node for as long as its data exists. Ids count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

impl NodeId {
    /// No node in particular.
    pub const ANY: Self = Self(0);
}

/// Names a member of a Raft group: a node, and the layout epoch in which it was added. A node that comes back to a
/// group has forgotten its votes, so it gets a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ReplicaId {
    pub node: NodeId,
    pub epoch: u32,
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.node.0, self.epoch)
    }
}

/// Names a Raft group. Keyspaces count from 1, and slices are numbered as [`Slices`] says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub keyspace: u32,
    pub slice: u16,
}

impl GroupId {
    /// The metadata group, which keeps the schema and the layout.
    pub const META: Self = Self { keyspace: 0, slice: 0 };

    /// The ids that the groups of its keyspace can have.
    pub fn of_same_keyspace(self) -> RangeInclusive<Self> {
        Self { slice: 0, ..self }..=Self { slice: u16::MAX, ..self }
    }

    /// The id as one number.
    pub fn number(self) -> u64 {
        u64::from(self.keyspace) << 16 | u64::from(self.slice)
    }

    pub fn from_number(number: u64) -> Self {
        Self { keyspace: (number >> 16) as u32, slice: number as u16 }
    }
}

/// The token ring, cut into this many equal slices, which are numbered in the order of their tokens.
///
/// A slice's *depth* is how often it has been halved. The first half keeps the number. The second gets that number plus the
/// count of the slices of the old depth, so no number is used twice, and the numbers of one depth have no gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slices(pub u16);

impl Slices {
    #[inline]
    pub fn of(self, token: Token) -> u16 {
        ((u128::from(token.0.abs_diff(i64::MIN)) * u128::from(self.0)) >> 64) as u16
    }

    pub fn first_token(self, slice: u16) -> Token {
        Token(i64::MIN.wrapping_add_unsigned((u128::from(slice) << 64).div_ceil(self.0.into()) as u64))
    }

    pub fn last_token(self, slice: u16) -> Token {
        Token(self.first_token(slice + 1).0.wrapping_sub(1))
    }

    /// The greatest depth.
    pub fn max_depth(self) -> u8 {
        (MAX_SLICES / self.0.max(1)).max(1).ilog2() as u8
    }

    /// The ring once all slices have this depth, numbered in the order of their tokens again.
    #[inline]
    pub fn at_depth(self, depth: u8) -> Self {
        Self(self.0 << depth)
    }

    /// The number of the second half of a slice that is split at this depth.
    #[inline]
    pub fn second_half(self, slice: u16, depth: u8) -> u16 {
        slice + self.at_depth(depth).0
    }

    /// The slices that this one has been split off, the latest first. Each comes with the depth that it had before.
    pub fn ancestors(self, slice: u16) -> impl Iterator<Item = (u16, u8)> {
        let parent = move |slice: u16| {
            let depth = (slice / self.0).checked_ilog2()? as u8;
            Some((slice - self.at_depth(depth).0, depth))
        };
        std::iter::successors(parent(slice), move |&(slice, _)| parent(slice))
    }

    /// Where a slice is among all of its depth.
    pub fn position(self, slice: u16, depth: u8) -> u16 {
        let halves = u32::from(slice / self.0).reverse_bits().checked_shr(32 - u32::from(depth)).unwrap_or(0);
        (slice % self.0) << depth | halves as u16
    }

    pub fn tokens(self, slice: u16, depth: u8) -> RangeInclusive<Token> {
        let (all, position) = (self.at_depth(depth), self.position(slice, depth));
        all.first_token(position)..=all.last_token(position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_halves_of_a_slice_have_its_tokens_and_a_new_number() {
        for slices in [1, 3, 16, 1000].map(Slices) {
            for (depth, slice) in
                (0..4).flat_map(|depth| (0..slices.at_depth(depth).0).map(move |slice| (depth, slice)))
            {
                let (whole, second) = (slices.tokens(slice, depth), slices.second_half(slice, depth));
                let (left, right) = (slices.tokens(slice, depth + 1), slices.tokens(second, depth + 1));
                assert_eq!(
                    (left.start(), left.end().0 + 1, right.end()),
                    (whole.start(), right.start().0, whole.end())
                );
                assert_eq!(slices.ancestors(second).next(), Some((slice, depth)));
            }
            assert!(slices.at_depth(slices.max_depth()).0 > MAX_SLICES / 2);
        }
    }

    #[test]
    fn slices_cover_the_ring_without_gaps() {
        for slices in [1, 3, 16, 100, 4096].map(Slices) {
            assert_eq!((slices.first_token(0), slices.last_token(slices.0 - 1)), (Token::MIN, Token::MAX));
            for slice in 0..slices.0 {
                assert_eq!([slices.of(slices.first_token(slice)), slices.of(slices.last_token(slice))], [slice; 2]);
            }
        }
    }
}
