//! The versions of the protocol that are served.

/// A version of the native protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Cassandra 2.1.
    V3 = 3,
    /// Cassandra 2.2: adds unset values, warnings and custom payloads.
    V4 = 4,
    /// Cassandra 4.0: adds segments, result metadata ids and a keyspace for each request.
    V5 = 5,
}

impl Version {
    /// The newest version served.
    pub const LATEST: Self = Self::V5;

    /// The served versions, spelled as in SUPPORTED and in the refusal of any other.
    pub const NAMES: [&str; 3] = ["3/v3", "4/v4", "5/v5"];

    /// The version with this number, if it is served.
    pub fn from_number(number: u8) -> Option<Self> {
        match number {
            3 => Some(Self::V3),
            4 => Some(Self::V4),
            5 => Some(Self::V5),
            _ => None,
        }
    }

    /// The number in a frame's header.
    pub fn number(self) -> u8 {
        self as u8
    }
}
