//! Walks a memtable that may be taking writes. It holds no lock between calls: it copies the piece at hand.

use super::shard::Shard;
use super::{Memtable, SHARDS, shard_of, sorted};
use crate::cursor::{Cursor, PartitionRange, WantedRange};
use crate::error::Result;
use crate::memory_budget::{Charge, Reservation};
use crate::model::{Partition, PartitionKey, Span};

pub(crate) struct MemtableCursor<'a> {
    memtable: &'a Memtable,
    position: Option<Position>,
    piece: Option<PartitionRange>,
    /// For `piece`.
    charge: Charge<'a>,
}

/// Where a partition lies.
struct Position {
    key: PartitionKey,
    shard: usize,
    index: usize,
    /// Where the key was in the order of its shard, if it was found by that.
    rank: usize,
}

impl<'a> MemtableCursor<'a> {
    /// On the first partition at or after `from`.
    pub fn seek(memtable: &'a Memtable, from: &PartitionKey, memory: &'a Reservation) -> Self {
        let first = |_| memtable.first(shard_of(from.token()), |shard| shard.rank_of(from));
        Self { memtable, position: memtable.first_position().and_then(first), piece: None, charge: memory.charge() }
    }

    /// On the partition with this key, if there is one.
    pub fn find(memtable: &'a Memtable, key: &PartitionKey, memory: &'a Reservation) -> Option<Self> {
        let (shard, hash) = memtable.locate(key.as_ref())?;
        let index = memtable.shard(shard)?.read().find(hash, key.bytes())?;
        let position = Some(Position { key: key.clone(), shard, index, rank: 0 });
        Some(Self { memtable, position, piece: None, charge: memory.charge() })
    }
}

impl Memtable {
    /// The partition with a rank in the shard `start`, or else the first of those that follow.
    fn first(&self, start: usize, rank: impl Fn(&Shard) -> usize) -> Option<Position> {
        (start..SHARDS).find_map(|number| {
            let shard = sorted(self.shard(number)?);
            let rank = if number == start { rank(&shard) } else { 0 };
            let index = shard.index_at(rank)?;
            Some(Position { key: shard.entries()[index].key.clone(), shard: number, index, rank })
        })
    }
}

impl Cursor for MemtableCursor<'_> {
    fn key(&self) -> Option<&PartitionKey> {
        self.position.as_ref().map(|position| &position.key)
    }

    fn load(&mut self, want: WantedRange<'_>) -> Result<()> {
        if !self.piece.as_ref().is_some_and(|piece| want.begins_in(piece.range.span()))
            && let Some(at) = &self.position
            && let Some(shard) = self.memtable.shard(at.shard)
        {
            self.piece = None;
            let shard = shard.read();
            self.piece = Some(shard.entries()[at.index].stored.try_copy(want, |bytes| self.charge.resize(bytes))?);
        }
        Ok(())
    }

    fn piece(&self) -> (Partition<'_>, Span<'_>) {
        self.piece
            .as_ref()
            .map_or((Partition::default(), Span::ALL), |piece| (piece.partition.view(), piece.range.span()))
    }

    fn advance(&mut self) -> Result<()> {
        let next = |at: Position| self.memtable.first(at.shard, |shard| shard.rerank(at.index, at.rank) + 1);
        (self.position, self.piece) = (self.position.take().and_then(next), None);
        self.charge.shrink_to(0);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::model::{Deletion, LogPosition, PartitionBuilder, Token};

    #[test]
    fn a_walk_finds_the_next_key_whatever_is_written_meanwhile() {
        let (memtable, mut keys, mut edits) =
            (Memtable::new(&Default::default()), BTreeSet::new(), PartitionBuilder::new());
        edits.delete(Deletion { timestamp: 1, at: 1 });
        let write = |keys: &mut BTreeSet<PartitionKey>| {
            let key = PartitionKey::new(&keys.len().to_be_bytes());
            let (mut writer, _) = memtable.writer(LogPosition(1), Default::default);
            writer.apply(writer.hashed(key.bytes()), edits.build().view());
            keys.insert(key);
        };
        (0..500).for_each(|_| write(&mut keys));
        let memory = Reservation::unlimited();
        let mut cursor = MemtableCursor::seek(&memtable, &PartitionKey::before(Token::MIN), &memory);
        assert_eq!(cursor.key(), keys.first());
        while let Some(key) = cursor.key().cloned() {
            write(&mut keys);
            cursor.advance().unwrap();
            assert_eq!(cursor.key(), keys.range(key..).nth(1));
        }
    }
}
