//! The hints of one replica, as they are sent.

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};
use terrace_storage::{Read, TableId};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct HintBatch {
    /// Reads of whole partitions, as `table:u32 length:u16 key`, little-endian. Nearly all hints are such, so they cost
    /// one copy.
    pub(super) partitions: Bytes,
    /// Reads of clustering ranges.
    pub ranges: Vec<Read>,
    pub len: usize,
}

impl HintBatch {
    pub fn partitions(&self) -> impl Iterator<Item = (TableId, &[u8])> {
        let mut rest = &self.partitions[..];
        std::iter::from_fn(move || {
            let (table, length) = (rest.try_get_u32_le().ok()?, rest.try_get_u16_le().ok()?);
            Some((TableId(table.into()), rest.split_off(..usize::from(length))?))
        })
    }
}

/// Appends the read of a whole partition, whose key has this `length`.
#[inline]
pub(super) fn put_partition(partitions: &mut Vec<u8>, table: TableId, length: u16, key: &[u8]) {
    partitions.extend_from_slice(&(table.0 | u64::from(length) << 32).to_le_bytes()[..6]);
    partitions.extend_from_slice(key);
}
