//! Estimates how many rows each condition has, and chooses the conditions to intersect.
//!
//! An estimate is from a sample of each source, so it costs the same however large the tree is.

use super::postings::Lookup;
use super::source::memtables;
use crate::error::Result;
use crate::index::{RowKey, TermRange};
use crate::memtable::Memtable;
use crate::model::{KeyRange, Position, Token};
use crate::sstable::{Run, TermPart};
use crate::tree::Tree;

/// A condition with more than this many times the rows of the narrowest is only checked on the rows that are read.
const MAX_RATIO: f64 = 64.0;
/// So many files of a run are looked at, and so many postings of a memtable.
const SAMPLED_FILES: usize = 2;
const SAMPLED_POSTINGS: usize = 256;
/// The share of its rows that a source with no part is taken to give. Such a source is costly to ask.
const UNKNOWN_SHARE: f64 = 1.0;
/// About the memory of a row in a memtable.
const ROW_SIZE: usize = 256;

/// The conditions that are worth intersecting, each with its estimate, the narrowest first. With no need to choose, and
/// unless it `needs_estimate`, that is zero.
pub(super) fn choose<'a>(
    tree: &Tree,
    lookups: impl Iterator<Item = Lookup<'a>>,
    from: &RowKey,
    needs_estimate: bool,
) -> Result<Vec<(Lookup<'a>, f64)>> {
    let mut chosen: Vec<_> = lookups.map(|lookup| (lookup, 0.0)).collect();
    if chosen.len() > 1 || needs_estimate {
        chosen
            .iter_mut()
            .try_for_each(|(lookup, rows)| estimate(tree, *lookup, from).map(|estimate| *rows = estimate))?;
        chosen.sort_by(|a, b| a.1.total_cmp(&b.1));
        let least = chosen.first().map_or(0.0, |&(_, rows)| rows);
        chosen.retain(|&(_, rows)| rows <= MAX_RATIO * (least + 1.0));
    }
    Ok(chosen)
}

/// About how many rows of the whole tree meet a condition, going by those near `from`.
fn estimate(tree: &Tree, lookup: Lookup<'_>, from: &RowKey) -> Result<f64> {
    let mut rows = 0.0;
    for memtable in memtables(tree) {
        rows += match memtable.part_of(lookup.index.id) {
            Some(part) => lookup.condition.ranges.iter().map(|range| in_memtable(memtable, part, range)).sum(),
            None => UNKNOWN_SHARE * (memtable.size() / ROW_SIZE) as f64,
        };
    }
    for run in &tree.runs {
        rows += in_run(run, lookup, from.key.token())?;
    }
    let totals = tree.totals();
    let rows_per_posting = if lookup.index.is_of_partitions() { totals.rows / totals.partitions.max(1) } else { 1 };
    Ok(rows * rows_per_posting.max(1) as f64)
}

fn in_run(run: &Run, lookup: Lookup<'_>, from: Token) -> Result<f64> {
    let onward = Some(run.after(&Position::before(from))).filter(|onward| !onward.is_empty()).unwrap_or(&run.sstables);
    let (mut found, mut rows) = (0.0, 0);
    for file in onward.iter().take(SAMPLED_FILES).map(|sstable| &sstable.file) {
        rows += file.info.stats.rows;
        match file.part_of(lookup.index.id) {
            None => found += UNKNOWN_SHARE * file.info.stats.rows as f64,
            Some((_, part)) if part.entries == 0 => {}
            Some(part) => {
                let mut terms = TermPart::open(file, part, lookup.allowance.options.purpose)?;
                lookup
                    .condition
                    .ranges
                    .iter()
                    .try_for_each(|range| terms.ranks(range).map(|it| found += it.len() as f64))?;
            }
        }
    }
    Ok(found * run.totals.rows as f64 / rows.max(1) as f64)
}

/// Counts shard by shard until the sample is large enough. One term's postings are in the order of tokens, so the token
/// reached says how many follow. Those of several terms are not, so a shard that has too many counts as having all its rows.
fn in_memtable(memtable: &Memtable, part: usize, range: &TermRange) -> f64 {
    let (first, mut count) = (RowKey::before(Token::MIN), 0);
    let shards = || memtable.terms_within(Token::MIN..=Token::MAX, None);
    let total = shards().count();
    for (seen, (number, shard)) in shards().enumerate() {
        let sample = shard.rows(part, range, &first).take(SAMPLED_POSTINGS);
        let (own, last) = sample.fold((0, Token::MIN), |(own, _), row| (own + 1, row.key.token()));
        if own == SAMPLED_POSTINGS {
            let tokens = Memtable::tokens_of_shard(number);
            let share = KeyRange::of_tokens(&(*tokens.start()..=last)).tokens() / KeyRange::of_tokens(&tokens).tokens();
            let most = (shard.len(part) * total) as f64;
            return if range.is_one_term() { most.min((own * total) as f64 / share) } else { most };
        }
        count += own;
        if count >= SAMPLED_POSTINGS {
            return (count * total) as f64 / (seen + 1) as f64;
        }
    }
    count as f64
}
