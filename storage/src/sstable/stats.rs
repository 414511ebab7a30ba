//! Figures about a file's contents, from which reads and compaction decide without opening it.
//!
//! ```text
//! stats   = those of version 1  written at:signed flags:u8 first row:bytes end of the rows:bytes
//!           deleted partitions:varint ranges:varint rows:varint weight:varint purgeable:varint [octile:signed * 8]
//!           count:varint (large partition's token:u64 its share of the data in 255ths:u8)*
//!           size of the largest partition:varint most tombstones of a partition:varint
//! version 1 = partitions:varint rows:varint data bytes:varint saved bytes:signed oldest:signed newest:signed
//!           dead at:signed longest ttl:signed has purgeable:u8
//! ```

use crate::codec::{Put, Reader, flag};
use crate::model::{Cell, Clustering, ClusteringRange, Deletion, Expiry, Life, Seconds, Span, Timestamp, Token};

/// What a cell, a marker or a tombstone weighs beyond its path and its value.
pub(super) const ITEM_WEIGHT: u64 = 8;
/// Longer clustering keys are cut short in the bounds.
const MAX_BOUND_LEN: usize = 64;
const OCTILES: usize = 8;
/// The most times that are sampled to find the octiles.
const MAX_SAMPLES: usize = 256;
/// No real count comes near this, and sums of counts below it do not overflow.
const MAX_COUNT: u64 = 1 << 48;

const HAS_HEAD_ROWS: u8 = 1;
const WAS_COMPACTED: u8 = 2;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stats {
    pub partitions: u64,
    pub rows: u64,
    /// The size of the file's keys and rows in memory.
    pub data_bytes: u64,
    /// What naming the columns in each row would take, less what ids and bitmaps do, before packing and compression.
    pub saved_bytes: i64,
    /// No marker or cell has a smaller timestamp.
    pub oldest: Timestamp,
    /// Nothing, tombstones included, has a greater one.
    pub newest: Timestamp,
    /// When the file's last value expires and its last tombstone was taken. The greatest time if a value lasts.
    pub dead_at: Seconds,
    /// No value lives longer than this after its timestamp, taken as microseconds.
    longest_ttl: Seconds,
    /// Whether the file has tombstones or values that expire: anything for compaction to purge.
    pub has_purgeable: bool,
    pub written_at: Seconds,
    /// Whether a compaction wrote the file, and so has purged what it could at that time.
    pub was_compacted: bool,
    pub has_head_rows: bool,
    /// All other rows, and all range tombstones, lie within this. It is empty if there are none.
    pub clustering: ClusteringRange,
    pub tombstones: Tombstones,
    /// The tokens of the few partitions that are a large share of the file, and that share in 255ths.
    pub large_partitions: Box<[(Token, u8)]>,
    /// The greatest size in memory, and the most tombstones, that a partition has in this file.
    pub max_partition_size: u64,
    pub max_partition_tombstones: u64,
    /// About the bytes of all values and tombstones, and of those that compaction can purge some day.
    weight: u64,
    purgeable: u64,
    /// When each eighth of `purgeable` has expired or was deleted.
    octiles: [Seconds; OCTILES],
}

/// How many partitions, ranges and rows have been deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tombstones {
    pub partitions: u64,
    pub ranges: u64,
    /// A row that has nothing but tombstones of cells counts too.
    pub rows: u64,
}

impl Stats {
    /// False if all that it holds with a timestamp up to `timestamp` is dead by `now`.
    pub fn may_have_live_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        let lasts = self.longest_ttl == Seconds::MAX;
        self.oldest <= timestamp && (lasts || seconds(timestamp).saturating_add(self.longest_ttl) > now)
    }

    /// The share of the file that had expired or was deleted before this time.
    pub fn share_dead_before(&self, time: Seconds) -> f64 {
        let eighths = self.octiles.iter().filter(|&&at| at < time).count();
        self.purgeable as f64 / self.weight.max(1) as f64 * eighths as f64 / OCTILES as f64
    }

    /// The first time after this one for which [`Stats::share_dead_before`] is greater.
    pub fn next_death(&self, time: Seconds) -> Option<Seconds> {
        self.octiles.iter().find(|&&at| self.purgeable > 0 && at >= time).map(|at| at.saturating_add(1))
    }

    /// The part of a partition that the file has nothing in, if a read of `span` begins in such a part. It does not
    /// consider partition tombstones.
    pub fn gap_at(&self, span: Span<'_>, reversed: bool) -> Option<Span<'_>> {
        let start = if self.has_head_rows { Span::HEAD.end } else { Span::ALL.start };
        let gaps = match self.clustering.span() {
            rows if rows.is_empty() => [Span { start, ..Span::ALL }; 2],
            rows => [Span { start, end: rows.start }, Span { start: rows.end, ..Span::ALL }],
        };
        gaps.into_iter().find(|&gap| span.begins_in(gap, reversed))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        [self.partitions, self.rows, self.data_bytes].into_iter().for_each(|count| out.put_varint(count));
        for number in [self.saved_bytes, self.oldest, self.newest, self.dead_at, self.longest_ttl] {
            out.put_signed(number);
        }
        out.push(self.has_purgeable.into());
        out.put_signed(self.written_at);
        out.push(flag(HAS_HEAD_ROWS, self.has_head_rows) | flag(WAS_COMPACTED, self.was_compacted));
        out.put_bytes(&self.clustering.start);
        out.put_bytes(&self.clustering.end);
        let Tombstones { partitions, ranges, rows } = self.tombstones;
        [partitions, ranges, rows, self.weight, self.purgeable].into_iter().for_each(|count| out.put_varint(count));
        self.octiles.iter().filter(|_| self.purgeable > 0).for_each(|&at| out.put_signed(at));
        out.put_varint(self.large_partitions.len() as u64);
        for &(token, share) in &self.large_partitions {
            out.put_u64(token.0 as u64);
            out.push(share);
        }
        [self.max_partition_size, self.max_partition_tombstones].into_iter().for_each(|it| out.put_varint(it));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let (old, written_at, flags) = (Self::decode_version_1(reader)?, reader.signed()?, reader.u8()?);
        let mut stats = Self {
            written_at,
            was_compacted: flags & WAS_COMPACTED != 0,
            has_head_rows: flags & HAS_HEAD_ROWS != 0,
            clustering: ClusteringRange { start: reader.bytes()?.into(), end: reader.bytes()?.into() },
            tombstones: Tombstones { partitions: count(reader)?, ranges: count(reader)?, rows: count(reader)? },
            weight: count(reader)?,
            purgeable: count(reader)?,
            octiles: [0; OCTILES],
            ..old
        };
        for at in stats.octiles.iter_mut().filter(|_| stats.purgeable > 0) {
            *at = reader.signed()?;
        }
        stats.large_partitions = reader.list(|reader| Some((Token(reader.u64()? as i64), reader.u8()?)))?;
        (stats.max_partition_size, stats.max_partition_tombstones) = (count(reader)?, count(reader)?);
        (stats.clustering.span().end <= Span::ALL.end).then_some(stats)
    }

    /// Version 1 has no clustering bounds, and tells of tombstones only if a file has nothing else.
    pub(super) fn decode_version_1(reader: &mut Reader<'_>) -> Option<Self> {
        let mut stats = Self {
            partitions: count(reader)?,
            rows: count(reader)?,
            data_bytes: count(reader)?,
            saved_bytes: reader.signed().filter(|saved| saved.unsigned_abs() < MAX_COUNT)?,
            oldest: reader.signed()?,
            newest: reader.signed()?,
            dead_at: reader.signed()?,
            longest_ttl: reader.signed()?,
            has_purgeable: reader.u8()? != 0,
            has_head_rows: true,
            clustering: Span::ALL.into(),
            ..Self::default()
        };
        if stats.dead_at < Seconds::MAX {
            (stats.weight, stats.purgeable, stats.octiles) = (1, 1, [stats.dead_at; OCTILES]);
        }
        if stats.longest_ttl == Seconds::MIN {
            let partitions = stats.partitions.saturating_sub(stats.rows);
            stats.tombstones = Tombstones { partitions, ranges: 0, rows: stats.rows };
        }
        Some(stats)
    }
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
            written_at: 0,
            was_compacted: false,
            has_head_rows: false,
            clustering: Span { start: Span::ALL.end, end: Span::ALL.start }.into(),
            tombstones: Tombstones::default(),
            large_partitions: Box::default(),
            max_partition_size: 0,
            max_partition_tombstones: 0,
            weight: 0,
            purgeable: 0,
            octiles: [0; OCTILES],
        }
    }
}

/// Gathers the [`Stats`] of a file as it is written.
#[derive(Default)]
pub(super) struct StatsBuilder {
    pub stats: Stats,
    /// The tombstones of every kind that have been noted since this was last reset.
    pub deletions: u64,
    /// The time of death at every `1 << stride_bits` of purgeable weight, and the latest of all.
    samples: Vec<Seconds>,
    stride_bits: u32,
    last_death: Option<Seconds>,
}

impl StatsBuilder {
    #[inline]
    pub fn note_value(&mut self, timestamp: Timestamp, expiry: Option<Expiry>, weight: u64) {
        let (dead_at, life) = match expiry {
            Some(expiry) => (expiry.at, expiry.at.saturating_sub(seconds(timestamp))),
            None => (Seconds::MAX, Seconds::MAX),
        };
        let stats = &mut self.stats;
        (stats.oldest, stats.newest) = (stats.oldest.min(timestamp), stats.newest.max(timestamp));
        (stats.dead_at, stats.longest_ttl) = (stats.dead_at.max(dead_at), stats.longest_ttl.max(life));
        stats.weight += weight;
        if let Some(expiry) = expiry {
            self.note_purgeable(expiry.at, weight);
        }
    }

    pub fn note_deletion(&mut self, deletion: Deletion) {
        let stats = &mut self.stats;
        (stats.newest, stats.dead_at) = (stats.newest.max(deletion.timestamp), stats.dead_at.max(deletion.at));
        stats.weight += ITEM_WEIGHT;
        self.deletions += 1;
        self.note_purgeable(deletion.at, ITEM_WEIGHT);
    }

    #[inline]
    pub fn note_cell(&mut self, cell: &Cell<'_>) {
        match cell.life {
            Life::Deleted(at) => {
                self.stats.oldest = self.stats.oldest.min(cell.timestamp);
                self.note_deletion(Deletion { timestamp: cell.timestamp, at });
            }
            Life::Forever | Life::Until(_) => self.note_value(cell.timestamp, cell.expiry(), weight_of(cell)),
        }
    }

    /// Widens the clustering bounds to include `first` and `last`.
    pub fn note_clustering(&mut self, first: &[u8], last: &[u8]) {
        let bounds = &mut self.stats.clustering;
        if first < &bounds.start[..] {
            bounds.start = first[..first.len().min(MAX_BOUND_LEN)].into();
        }
        if last >= &bounds.end[..] {
            bounds.end = bound_above(last);
        }
    }

    fn note_purgeable(&mut self, at: Seconds, weight: u64) {
        (self.stats.has_purgeable, self.last_death) = (true, self.last_death.max(Some(at)));
        self.stats.purgeable += weight;
        while (self.samples.len() as u64) << self.stride_bits < self.stats.purgeable {
            self.samples.push(at);
            if self.samples.len() == MAX_SAMPLES {
                (self.samples, self.stride_bits) =
                    (self.samples.iter().copied().step_by(2).collect(), self.stride_bits + 1);
            }
        }
    }

    pub fn finish(mut self) -> Stats {
        self.samples.sort_unstable();
        if let Some(last) = self.last_death {
            let sample = |index: usize| self.samples[((index + 1) * self.samples.len()).div_ceil(OCTILES) - 1];
            self.stats.octiles = std::array::from_fn(sample);
            self.stats.octiles[OCTILES - 1] = last;
        }
        self.stats
    }
}

#[inline]
pub(super) fn weight_of(cell: &Cell<'_>) -> u64 {
    (cell.path.len() + cell.value.len()) as u64 + ITEM_WEIGHT
}

/// A short bound that is greater than `key`, unless that is the end of all.
fn bound_above(key: &[u8]) -> Clustering {
    if key >= Span::ALL.end {
        return Span::ALL.end.into();
    } else if key.len() < MAX_BOUND_LEN {
        return ClusteringRange::of_row(key).end;
    }
    // The first byte is below 0xFF, so there is one to raise.
    let raised = key[..MAX_BOUND_LEN].iter().rposition(|&byte| byte < 0xFF).unwrap_or(0);
    key[..raised].iter().copied().chain([key[raised] + 1]).collect()
}

fn count(reader: &mut Reader<'_>) -> Option<u64> {
    reader.varint().filter(|&count| count < MAX_COUNT)
}

fn seconds(timestamp: Timestamp) -> Seconds {
    timestamp.div_euclid(1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bounds_of_long_keys_are_short_and_still_hold_them() {
        for tail in [0x00, 0x7F, 0xFF] {
            let (mut builder, key) = (StatsBuilder::default(), [&[1][..], &[tail; 500]].concat());
            builder.note_clustering(&key, &key);
            let bounds = builder.finish().clustering;
            assert!(bounds.span().contains(&key) && bounds.start.len().max(bounds.end.len()) <= MAX_BOUND_LEN);
        }
    }

    #[test]
    fn the_dead_share_follows_expiry_and_one_long_ttl_does_not_hide_the_rest() {
        let mut builder = StatsBuilder::default();
        for at in (1..=8_000).map(|n| n * 7_919 % 8_000).chain([1 << 40]) {
            builder.note_value(0, Some(Expiry { ttl: 1, at }), 100);
            builder.note_value(0, None, 100);
        }
        let stats = builder.finish();
        for (time, share) in [(0, 0.0), (4_500, 0.25), (9_000, 0.4375), (1 << 41, 0.5)] {
            assert_eq!(stats.share_dead_before(time), share, "{time}");
        }
    }
}
