//! The keys that Cassandra 3.11 to 5.0 has, and what a key that is not among them was meant to be.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crate::settings::descriptions::DESCRIPTIONS;

/// Cassandra's keys: the fields of its class `Config`, with their older names. `NAME.*` takes a value, or any keys
/// below it.
static KEYS: LazyLock<BTreeSet<&str>> = LazyLock::new(|| include_str!("keys.txt").split_whitespace().collect());

/// Cassandra's keys, Terrace's keys, and the sections of both.
static NAMES: LazyLock<BTreeSet<&str>> = LazyLock::new(|| {
    let keys = KEYS.iter().map(|key| key.trim_end_matches(".*")).chain(DESCRIPTIONS.iter().map(|about| about.0));
    keys.flat_map(prefixes).collect()
});

const SECURITY_WORDS: [&str; 9] =
    ["audit", "auth", "cidr", "encrypt", "guardrail", "permission", "secur", "ssl", "tls"];

/// What is wrong with a key.
pub enum Unknown {
    /// The key names a section, and not a value.
    Section,
    /// This prefix of the key takes a plain value, and has no keys below it.
    Below(String),
    /// The prefix `typed` is probably a misspelling of `meant`.
    Near { typed: String, meant: &'static str },
    /// This prefix of the key resembles no known name, as with the keys of forks and later versions.
    Far(String),
}

pub fn top(key: &str) -> &str {
    key.split(['.', '[']).next().unwrap_or(key)
}

fn last(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}

/// The prefixes of a key: `a`, `a.b` and `a.b.c` for `a.b.c`.
fn prefixes(key: &str) -> impl Iterator<Item = &str> {
    key.match_indices('.').map(|(at, _)| &key[..at]).chain([key])
}

pub fn without_indexes(key: &str) -> String {
    key.split('[').map(|part| part.split_once(']').map_or(part, |(_, rest)| rest)).collect()
}

pub fn is_within(key: &str, section: &str) -> bool {
    key.strip_prefix(section).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn is_known(key: &str) -> bool {
    KEYS.contains(key) || prefixes(key).take(8).any(|section| KEYS.contains(&*format!("{section}.*")))
}

/// Whether a key is one of Cassandra's, or in a section that only it has.
pub fn is_cassandras(key: &str) -> bool {
    let is_shared = DESCRIPTIONS.iter().any(|about| top(about.0) == top(key));
    if is_shared { is_known(&without_indexes(key)) } else { NAMES.contains(top(key)) }
}

pub fn check(key: &str) -> Result<(), Unknown> {
    if is_known(key) {
        return Ok(());
    }
    let typed = prefixes(key).find(|prefix| !NAMES.contains(prefix)).ok_or(Unknown::Section)?;
    let parent = typed.rsplit_once('.').map_or("", |(parent, _)| parent);
    let is_section = |name: &str| NAMES.iter().any(|other| *other != name && is_within(other, name));
    Err(match nearest(typed) {
        Some(meant) => Unknown::Near { typed: typed.into(), meant },
        None if !parent.is_empty() && !is_section(parent) => Unknown::Below(parent.into()),
        None => Unknown::Far(typed.into()),
    })
}

/// The name that a key differs from only in case, punctuation, a few letters, a suffix such as a unit, or its section.
pub fn nearest(typed: &str) -> Option<&'static str> {
    let plain =
        |key: &str| key.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect::<String>();
    let (whole, own) = (plain(typed), plain(last(typed)));
    let edits = |typed: &str, name: &str| {
        let allowed = (name.len() / 6).clamp(1, 3);
        let edits = (typed.len().abs_diff(name.len()) <= allowed).then(|| strsim::osa_distance(typed, name));
        edits.filter(|&edits| edits <= allowed)
    };
    let stem = |key: &str| {
        let suffixes = ["_in_ms", "_in_kb", "_in_mb", "_in_secs", "_in_bytes", "_ms", "_kb", "_mb", "_enabled"];
        let key = suffixes.iter().find_map(|suffix| key.strip_suffix(suffix)).unwrap_or(key);
        plain(key.strip_prefix("enable_").unwrap_or(key))
    };
    let section = |key: &str| key.len() - last(key).len();
    let distance = |name: &str| {
        let (is_sibling, other) = (typed[..section(typed)] == name[..section(name)], plain(last(name)));
        let misspelt = if is_sibling { edits(&own, &other) } else { (whole == plain(name)).then_some(0) };
        let misplaced = || edits(&own, &other).filter(|&edits| edits == 0 || other.len() > 10).map(|edits| 5 + edits);
        misspelt.or_else(|| (is_sibling && stem(typed) == stem(name)).then_some(4)).or_else(misplaced)
    };
    NAMES.iter().filter_map(|&name| Some((distance(name)?, name.len(), name))).min().map(|(.., name)| name)
}

/// Whether an unknown key has a word of security in it.
pub fn looks_security_related(key: &str) -> bool {
    let key = last(key).to_lowercase();
    key.split(['_', '-']).any(|word| SECURITY_WORDS.iter().any(|start| word.starts_with(start)))
}

#[cfg(test)]
pub fn all() -> impl Iterator<Item = &'static str> {
    KEYS.iter().map(|key| key.trim_end_matches(".*"))
}
