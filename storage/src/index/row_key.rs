//! The full key of a row.

use serde::{Deserialize, Serialize};

use crate::model::{Clustering, KeyRef, PartitionKey, Token};

/// A partition key and a clustering key, or a bound between rows. Row keys sort as a scan finds their rows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RowKey {
    /// The partition.
    pub key: PartitionKey,
    /// The row in it. It is empty for the head row, and for the partition as a whole.
    pub clustering: Clustering,
}

impl RowKey {
    /// The row with these keys.
    pub fn new(key: KeyRef<'_>, clustering: &[u8]) -> Self {
        Self { key: key.into(), clustering: Clustering::from_slice(clustering) }
    }

    /// The start of a partition.
    pub fn start_of(key: PartitionKey) -> Self {
        Self { key, clustering: Clustering::new() }
    }

    /// A bound that sorts before every row with this token, and after all with a smaller one.
    pub fn before(token: Token) -> Self {
        Self::start_of(PartitionKey::before(token))
    }

    /// The least bound that sorts after this row.
    pub(crate) fn after(&self) -> Self {
        let mut after = self.clone();
        after.clustering.push(0);
        after
    }

    pub(crate) fn as_ref(&self) -> (KeyRef<'_>, &[u8]) {
        (self.key.as_ref(), &self.clustering)
    }
}
