//! The loaded rows in token order, against which scans are checked.

use anyhow::{Context, Result, ensure};

use super::{Key, Shape};
use crate::client::Rows;

/// The numbers of the first `rows` rows, in token order.
pub fn in_token_order(rows: u32) -> Vec<u32> {
    let mut order: Vec<_> = (0..rows).collect();
    order.sort_by_cached_key(|&row| Key::of(row).token());
    order
}

/// The token and id of each loaded row.
#[derive(Default)]
pub struct TokenOrder(Vec<(i64, u64)>);

impl TokenOrder {
    /// Sorts the first `rows` rows.
    pub fn new(rows: u32) -> Self {
        Self(in_token_order(rows).into_iter().map(Key::of).map(|key| (key.token(), key.id)).collect())
    }

    /// Fails unless `found` holds the `limit` rows from `first` on. Rows added since the load may lie among them.
    pub fn check(&self, shape: Shape, first: u32, limit: u32, mut found: Rows<'_>) -> Result<()> {
        let mut from = Key::of(first).token();
        let mut loaded = self.0[self.0.partition_point(|&(token, _)| token < from)..].iter().peekable();
        for _ in 0..found.count {
            let key = Key::parse(found.values.bytes()?.context("a scan gave a null key")?)?;
            let token = loaded.next_if(|&&(_, id)| id == key.id).map_or_else(|| key.token(), |&(token, _)| token);
            let is_in_place = from <= token && loaded.peek().is_none_or(|&&(next, _)| token < next);
            ensure!(is_in_place, "a scan from row {first} skipped a row, or gave user{} out of order", key.id);
            shape.check(key.id, &mut found.values)?;
            from = token.saturating_add(1);
        }
        let is_whole = found.count == limit as usize || (found.count < limit as usize && loaded.peek().is_none());
        ensure!(is_whole, "a scan of {limit} rows from row {first} gave {}", found.count);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use terrace_conformance::client::{Bound, Reader};

    use super::*;

    #[test]
    fn a_scan_may_skip_repeat_or_cut_nothing() {
        let (token_order, order) = (TokenOrder::new(10), in_token_order(10));
        let is_right = |rows: &[u32], first: usize, limit| {
            let mut bytes = Vec::new();
            for key in rows.iter().copied().map(Key::of) {
                Bound::Value(key.bytes().to_vec()).put(&mut bytes);
                Bound::Value(Shape::TINY.value(key.id, 0, <[u8]>::to_vec)).put(&mut bytes);
            }
            token_order
                .check(Shape::TINY, order[first], limit, Rows { count: rows.len(), values: Reader(&bytes) })
                .is_ok()
        };
        assert!(is_right(&order[2..5], 2, 3) && is_right(&order[8..], 8, 3));
        assert!(!is_right(&order[2..4], 2, 3) && !is_right(&order[2..6], 2, 3) && !is_right(&order[3..6], 2, 3));
        assert!(!is_right(&[order[2], order[4]], 2, 2) && !is_right(&[order[2], order[2]], 2, 2));

        let with_added: Vec<_> = in_token_order(30).into_iter().skip_while(|&row| row != order[0]).collect();
        assert!(is_right(&with_added, 0, 100));
    }
}
