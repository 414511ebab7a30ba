//! The ids of nodes, replicas and groups, of which none is ever reused; and the slices of the token ring.

use std::fmt;

use serde::{Deserialize, Serialize};
use terrace_storage::Token;

/// Names a node for as long as its data exists. Ids count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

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

/// Names a Raft group. Keyspaces count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub keyspace: u32,
    pub slice: u16,
}

impl GroupId {
    /// The metadata group, which keeps the schema and the layout.
    pub const META: Self = Self { keyspace: 0, slice: 0 };
}

/// The token ring, cut into this many equal slices.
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
}

#[cfg(test)]
mod tests {
    use super::*;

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
