//! The paging state: where a page ended. The server keeps nothing between pages.
//!
//! ```text
//! state = version:u8 table:u64 remaining:u32 taken:u32 key length:u16 key clustering
//! ```
//!
//! The state comes back from the client, so it is only ever used as a bound: it can narrow a query, never widen one.

use terrace_storage::{ClusteringRange, Span, TableId};

use crate::{Error, Result};

const VERSION: u8 = 1;

/// The last row of a page.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct PagePosition {
    /// The row's partition key.
    pub key: Vec<u8>,
    /// The row's clustering key; empty if the partition has no more to give.
    pub clustering: Vec<u8>,
    /// How much of `PER PARTITION LIMIT` has been used, that row included.
    pub taken: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct PagingState {
    pub place: PagePosition,
    /// What is left of `LIMIT`.
    pub remaining: usize,
}

impl PagePosition {
    /// The rows of the partition that come after this one, if it may have any.
    pub fn rest(&self, reversed: bool) -> Option<ClusteringRange> {
        let mut rest = ClusteringRange::from(Span::BODY);
        match reversed {
            true => rest.end = self.clustering[..].into(),
            false => rest.start.insert_from_slice(0, &self.clustering),
        }
        (!self.clustering.is_empty()).then_some(rest)
    }
}

impl PagingState {
    pub fn encode(&self, table: TableId) -> Vec<u8> {
        let count = |count: usize| u32::try_from(count).unwrap_or(u32::MAX).to_be_bytes();
        let PagePosition { key, clustering, taken } = &self.place;
        let (table, key_length) = (table.0.to_be_bytes(), (key.len() as u16).to_be_bytes());
        [&[VERSION][..], &table, &count(self.remaining), &count(*taken), &key_length, key, clustering].concat()
    }

    pub fn decode(bytes: &[u8], table: TableId) -> Result<Self> {
        Self::parse(bytes, table).ok_or_else(|| {
            Error::Protocol("Invalid value for the paging state: send the one that came with the previous page".into())
        })
    }

    fn parse(bytes: &[u8], table: TableId) -> Option<Self> {
        let count = |bytes: &[u8; 4]| match u32::from_be_bytes(*bytes) {
            u32::MAX => usize::MAX,
            count => count as usize,
        };
        let rest = bytes.strip_prefix(&[VERSION])?.strip_prefix(&table.0.to_be_bytes())?;
        let (remaining, rest) = rest.split_first_chunk()?;
        let (taken, rest) = rest.split_first_chunk()?;
        let (key_length, rest) = rest.split_first_chunk()?;
        let (key, clustering) = rest.split_at_checked(u16::from_be_bytes(*key_length).into())?;
        let place = PagePosition { key: key.to_vec(), clustering: clustering.to_vec(), taken: count(taken) };
        let state = Self { place, remaining: count(remaining) };
        (state.remaining > 0 && !key.is_empty() && Span::ALL.contains(clustering)).then_some(state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state() -> PagingState {
        PagingState {
            place: PagePosition { key: b"key".to_vec(), clustering: vec![0x40, 7], taken: 3 },
            remaining: usize::MAX,
        }
    }

    #[test]
    fn has_the_documented_layout() {
        let bytes = state().encode(TableId(9));
        assert_eq!(bytes, b"\x01\0\0\0\0\0\0\0\x09\xff\xff\xff\xff\0\0\0\x03\0\x03key\x40\x07");
        assert_eq!(PagingState::decode(&bytes, TableId(9)), Ok(state()));
    }

    #[test]
    fn refuses_a_state_that_is_cut_short_or_is_for_another_table() {
        let bytes = state().encode(TableId(9));
        assert!(matches!(PagingState::decode(&bytes, TableId(8)), Err(Error::Protocol(_))));
        for length in 0..bytes.len() - state().place.clustering.len() {
            assert!(matches!(PagingState::decode(&bytes[..length], TableId(9)), Err(Error::Protocol(_))), "{length}");
        }
    }
}
