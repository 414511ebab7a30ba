//! The option `ascii`. Cassandra takes its replacements from Apache Lucene, and they follow no rule of Unicode.

use std::sync::LazyLock;

/// By character. Each line of the file has a replacement, a space, and the characters that get it.
static REPLACEMENTS: LazyLock<Vec<(char, &str)>> = LazyLock::new(|| {
    let lines = include_str!("ascii.txt").lines().filter_map(|line| line.split_once(' '));
    let mut pairs: Vec<_> = lines.flat_map(|(plain, others)| others.chars().map(move |c| (c, plain))).collect();
    pairs.sort_unstable();
    pairs
});

/// Replaces each character that has an ASCII counterpart by that, and keeps the others.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for c in text.chars() {
        match REPLACEMENTS.binary_search_by_key(&c, |pair| pair.0) {
            Ok(found) => folded.push_str(REPLACEMENTS[found].1),
            Err(_) => folded.push(c),
        }
    }
    folded
}
