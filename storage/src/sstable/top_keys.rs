//! The few partitions of a file that have the most of something, as its summary names them.
//!
//! ```text
//! top keys = count:varint (key:bytes amount:varint)*
//! ```

use crate::codec::{Put, Reader};

const COUNT: usize = 4;
/// Longer keys are cut short.
pub(crate) const MAX_NAMED_KEY: usize = 256;

/// Keys with their amounts, the greatest first.
#[derive(Clone, Default)]
pub(crate) struct TopKeys(pub Vec<(Box<[u8]>, u64)>);

impl TopKeys {
    /// Takes a partition's total. Returns its rank, if it is among the top.
    #[inline]
    pub fn offer(&mut self, key: &[u8], amount: u64) -> Option<usize> {
        (amount > self.0.get(COUNT - 1).map_or(0, |&(_, least)| least)).then_some(())?;
        let rank = self.0.partition_point(|&(_, other)| other >= amount);
        self.0.insert(rank, (key[..key.len().min(MAX_NAMED_KEY)].into(), amount));
        self.0.truncate(COUNT);
        Some(rank)
    }

    pub fn greatest(&self) -> u64 {
        self.0.first().map_or(0, |&(_, amount)| amount)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.0[..]) + self.0.iter().map(|(key, _)| key.len()).sum::<usize>()
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.0.len() as u64);
        for (key, amount) in &self.0 {
            out.put_bytes(key);
            out.put_varint(*amount);
        }
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        reader.list(|reader| Some((reader.bytes()?.into(), reader.varint()?))).map(Self)
    }
}

/// Makes [`TopKeys`] of amounts that come in parts, those of one partition together.
#[derive(Default)]
pub(super) struct TopKeysBuilder {
    top: TopKeys,
    key: Vec<u8>,
    amount: u64,
}

impl TopKeysBuilder {
    pub fn add(&mut self, key: &[u8], amount: u64) {
        if self.key != key {
            self.top.offer(&self.key, std::mem::take(&mut self.amount));
            key.clone_into(&mut self.key);
        }
        self.amount += amount;
    }

    pub fn finish(mut self) -> TopKeys {
        self.top.offer(&self.key, self.amount);
        self.top
    }
}
