//! What the truncations between a backup and a moment have removed.
//!
//! A truncation removes all of the backup within its tokens, since the log has every write that came after it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use terrace_storage::store::{LogAction, LogEvent};
use terrace_storage::{TableId, Timestamp, Token, Update};

struct Truncation {
    tokens: RangeInclusive<Token>,
    /// Its stream and its index, which order the events of any one partition.
    place: (u64, u64),
    time: Timestamp,
}

#[derive(Default)]
pub struct Truncations(BTreeMap<TableId, Vec<Truncation>>);

impl Truncations {
    /// Takes note of an event, if it is a truncation.
    pub fn add(&mut self, LogEvent { stream, index, time, action }: &LogEvent) {
        let LogAction::Truncate(tables, tokens) = action else { return };
        for &table in tables {
            self.0.entry(table).or_default().push(Truncation {
                tokens: tokens.clone(),
                place: (*stream, *index),
                time: *time,
            });
        }
    }

    /// The parts of a range of a table that were never truncated.
    pub fn spared(&self, table: TableId, tokens: &RangeInclusive<Token>) -> Vec<RangeInclusive<Token>> {
        self.0.get(&table).into_iter().flatten().fold(vec![tokens.clone()], |ranges, Truncation { tokens: cut, .. }| {
            let sides = |range: RangeInclusive<Token>| {
                let before = cut.start().0.checked_sub(1).map(|last| *range.start()..=Token(last).min(*range.end()));
                let after = cut.end().0.checked_add(1).map(|first| Token(first).max(*range.start())..=*range.end());
                before.into_iter().chain(after)
            };
            ranges.into_iter().flat_map(sides).filter(|range| !range.is_empty()).collect()
        })
    }

    /// Whether a truncation follows the event that has this update.
    pub fn removes(&self, event: &LogEvent, update: &Update<'_>) -> bool {
        let Some(truncations) = self.0.get(&update.table) else { return false };
        let token = Token::of(update.key);
        // A batch is recorded in one stream and written in others, so only its time says what came after it.
        let follows = |it: &Truncation| match event.action {
            LogAction::BatchBegun(..) => it.time >= event.time,
            _ => it.place > (event.stream, event.index),
        };
        truncations.iter().any(|it| it.tokens.contains(&token) && follows(it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_lies_beside_the_truncated_ranges_is_spared() {
        let (mut truncations, range) = (Truncations::default(), |first, last| Token(first)..=Token(last));
        for tokens in [range(i64::MIN, -5), range(3, 4), range(9, i64::MAX)] {
            truncations.add(&LogEvent {
                stream: 1,
                index: 1,
                time: 1,
                action: LogAction::Truncate(vec![TableId(1)], tokens),
            });
        }
        assert_eq!(truncations.spared(TableId(1), &(Token::MIN..=Token::MAX)), [range(-4, 2), range(5, 8)]);
        assert_eq!(truncations.spared(TableId(1), &range(3, 4)), []);
        assert_eq!(truncations.spared(TableId(2), &range(3, 4)), [range(3, 4)]);
    }
}
