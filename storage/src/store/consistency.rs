//! Consistency levels.

/// A consistency level, numbered as the protocol does. A standalone node satisfies every one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    /// `ANY`
    Any,
    /// `ONE`
    #[default]
    One,
    /// `TWO`
    Two,
    /// `THREE`
    Three,
    /// `QUORUM`
    Quorum,
    /// `ALL`
    All,
    /// `LOCAL_QUORUM`
    LocalQuorum,
    /// `EACH_QUORUM`
    EachQuorum,
    /// `SERIAL`
    Serial,
    /// `LOCAL_SERIAL`
    LocalSerial,
    /// `LOCAL_ONE`
    LocalOne,
    /// `NODE_LOCAL`
    NodeLocal,
}

impl Consistency {
    const ALL: [(Self, &'static str); 12] = [
        (Self::Any, "ANY"),
        (Self::One, "ONE"),
        (Self::Two, "TWO"),
        (Self::Three, "THREE"),
        (Self::Quorum, "QUORUM"),
        (Self::All, "ALL"),
        (Self::LocalQuorum, "LOCAL_QUORUM"),
        (Self::EachQuorum, "EACH_QUORUM"),
        (Self::Serial, "SERIAL"),
        (Self::LocalSerial, "LOCAL_SERIAL"),
        (Self::LocalOne, "LOCAL_ONE"),
        (Self::NodeLocal, "NODE_LOCAL"),
    ];

    /// The level with this protocol code.
    pub fn from_code(code: u16) -> Option<Self> {
        Self::ALL.get(usize::from(code)).map(|level| level.0)
    }

    /// The level as cqlsh spells it.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// Whether the level is `SERIAL` or `LOCAL_SERIAL`.
    #[inline]
    pub fn is_serial(self) -> bool {
        matches!(self, Self::Serial | Self::LocalSerial)
    }

    /// How many of this many replicas must take part, by Cassandra's rules.
    pub fn required_of(self, replicas: usize) -> usize {
        match self {
            Self::Any | Self::One | Self::LocalOne | Self::NodeLocal => 1,
            Self::Two => 2,
            Self::Three => 3,
            Self::All => replicas,
            Self::Quorum | Self::LocalQuorum | Self::EachQuorum | Self::Serial | Self::LocalSerial => replicas / 2 + 1,
        }
    }

    /// Whether a read at this level may be served by any replica, however far behind.
    #[inline]
    pub fn is_one(self) -> bool {
        matches!(self, Self::One | Self::LocalOne | Self::NodeLocal)
    }
}
