//! What the data in `tests/fixtures/1` was made from. Neither ever changes.

use terrace_storage::*;

use crate::model::Edit;

pub const TABLES: [TableId; 2] = [TableId(1), TableId(2)];
/// Each stage but the last was flushed, and the first two were compacted. A snapshot was taken before the last.
pub const STAGES: u64 = 5;

/// The edits of a stage, each with its table and partition. Partition 0 is wide.
pub fn edits(stage: u64) -> Vec<(TableId, u32, Edit)> {
    let edit = |index: u64| {
        let mut state = 1_000 * stage + index;
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            (state ^ state >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15) / (u64::MAX / limit + 1)
        };
        let (table, key) = (TABLES[below(4) as usize / 3], if below(2) == 0 { 0 } else { below(8) as u32 });
        let row = if below(12) == 0 { Vec::new() } else { vec![1 + below(11) as u8, 1 + below(7) as u8] };
        let (timestamp, column) = (-9 + (stage + below(2)) as Timestamp, below(5) as u32);
        let (deletion, path) =
            (Deletion { timestamp, at: 0 }, if column < 3 { vec![] } else { vec![1 + below(3) as u8] });
        let edit = match below(100) {
            0 if key > 0 => Edit::DeletePartition(deletion),
            0..2 => Edit::DeleteRange(vec![1 + stage as u8], vec![2 + stage as u8], deletion),
            2..6 => Edit::DeleteRow(row, deletion),
            6..12 => Edit::Cell { row, column, path, timestamp, life: Life::Deleted(0), value: vec![] },
            12..24 => Edit::Mark(row, Marker { timestamp, expiry: None }),
            kind => {
                let (life, value) =
                    (Expiry::after(u32::from(kind < 34) * 30, 0).into(), (0..20).map(|_| below(256) as u8).collect());
                Edit::Cell { row, column, path, timestamp, life, value }
            }
        };
        (table, key, edit)
    };
    (0..if stage < 2 { 200 } else { 60 }).map(edit).collect()
}
