//! Consistency levels.

use crate::Malformed;

/// How many replicas must answer. The discriminants are the codes on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consistency {
    /// Any node, even one that only keeps a hint.
    Any = 0,
    /// One replica.
    One = 1,
    /// Two replicas.
    Two = 2,
    /// Three replicas.
    Three = 3,
    /// A majority of the replicas.
    Quorum = 4,
    /// Every replica.
    All = 5,
    /// A majority in the local datacenter.
    LocalQuorum = 6,
    /// A majority in each datacenter.
    EachQuorum = 7,
    /// Linearizable.
    Serial = 8,
    /// Linearizable within the local datacenter.
    LocalSerial = 9,
    /// One replica in the local datacenter.
    LocalOne = 10,
    /// The node that is asked, whether or not it is a replica.
    NodeLocal = 11,
}

impl Consistency {
    /// The level with this code on the wire.
    pub fn from_code(code: u16) -> Result<Self, Malformed> {
        use Consistency::*;
        const BY_CODE: [Consistency; 12] =
            [Any, One, Two, Three, Quorum, All, LocalQuorum, EachQuorum, Serial, LocalSerial, LocalOne, NodeLocal];
        BY_CODE.get(usize::from(code)).copied().ok_or(Malformed::Consistency(code))
    }
}
