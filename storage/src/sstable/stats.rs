//! Figures about an SSTable's contents, from which compaction decides without reading it.

use crate::codec::{Put, Reader};
use crate::model::{Cell, Deletion, Expiry, Life, Seconds, Timestamp};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stats {
    pub partitions: u64,
    pub rows: u64,
    /// The size of the SSTable's keys and rows in memory.
    pub data_bytes: u64,
    /// What naming the columns in each row would take, less what ids and bitmaps do, before packing and compression.
    pub saved_bytes: i64,
    /// No marker or cell has a smaller timestamp.
    pub oldest: Timestamp,
    /// Nothing, tombstones included, has a greater one.
    pub newest: Timestamp,
    /// When the SSTable's last value expires and its last tombstone was taken. The greatest time if a value lasts.
    pub dead_at: Seconds,
    /// No value lives longer than this after its timestamp, taken as microseconds.
    longest_ttl: Seconds,
    /// Whether the SSTable has tombstones or values that expire: anything for compaction to purge.
    pub has_purgeable: bool,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            partitions: 0,
            rows: 0,
            data_bytes: 0,
            saved_bytes: 0,
            oldest: Timestamp::MAX,
            newest: Timestamp::MIN,
            dead_at: Seconds::MIN,
            longest_ttl: Seconds::MIN,
            has_purgeable: false,
        }
    }
}

impl Stats {
    /// False if all that it holds with a timestamp up to `timestamp` is dead by `now`.
    pub fn may_have_live_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        let lasts = self.longest_ttl == Seconds::MAX;
        self.oldest <= timestamp && (lasts || seconds(timestamp).saturating_add(self.longest_ttl) > now)
    }

    #[inline]
    pub(super) fn note_value(&mut self, timestamp: Timestamp, expiry: Option<Expiry>) {
        let (dead_at, life) = match expiry {
            Some(expiry) => (expiry.at, expiry.at.saturating_sub(seconds(timestamp))),
            None => (Seconds::MAX, Seconds::MAX),
        };
        (self.oldest, self.newest) = (self.oldest.min(timestamp), self.newest.max(timestamp));
        (self.dead_at, self.longest_ttl) = (self.dead_at.max(dead_at), self.longest_ttl.max(life));
        self.has_purgeable |= expiry.is_some();
    }

    pub(super) fn note_deletion(&mut self, deletion: Deletion) {
        (self.newest, self.dead_at) = (self.newest.max(deletion.timestamp), self.dead_at.max(deletion.at));
        self.has_purgeable = true;
    }

    #[inline]
    pub(super) fn note_cell(&mut self, cell: &Cell<'_>) {
        match cell.life {
            Life::Deleted(at) => {
                self.oldest = self.oldest.min(cell.timestamp);
                self.note_deletion(Deletion { timestamp: cell.timestamp, at });
            }
            Life::Forever | Life::Until(_) => self.note_value(cell.timestamp, cell.expiry()),
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        [self.partitions, self.rows, self.data_bytes].into_iter().for_each(|count| out.put_varint(count));
        for number in [self.saved_bytes, self.oldest, self.newest, self.dead_at, self.longest_ttl] {
            out.put_signed(number);
        }
        out.push(self.has_purgeable.into());
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            partitions: reader.varint()?,
            rows: reader.varint()?,
            data_bytes: reader.varint()?,
            saved_bytes: reader.signed()?,
            oldest: reader.signed()?,
            newest: reader.signed()?,
            dead_at: reader.signed()?,
            longest_ttl: reader.signed()?,
            has_purgeable: reader.u8()? != 0,
        })
    }
}

fn seconds(timestamp: Timestamp) -> Seconds {
    timestamp.div_euclid(1_000_000)
}
