//! Translates a `cassandra.yaml`. Each of its keys has one of three outcomes:
//!
//! - It acts, as a setting of Terrace (`counterparts`, `topology`, `location`).
//! - It stops the start: it asks for a protection that Terrace lacks (`protections`), or is misspelt (`keys`). The
//!   operator goes on by listing it in `cassandra.ignore`, which removes it from the file before anything else is done.
//! - It tunes something that Terrace does not have, and is listed in a warning.

mod counterparts;
mod keys;
mod location;
mod protections;
#[cfg(test)]
mod tests;
mod topology;
mod translation;

use std::collections::BTreeMap;
use std::path::Path;

use super::descriptions;
pub use counterparts::{name_of, own_name};
pub use keys::nearest;
pub use translation::{BlockingKey, Counterpart, Translation};

/// The setting that lists the keys to leave out.
pub const IGNORE: &str = "cassandra.ignore";

/// Whether a file is Cassandra's: by its name, or by a key that only Cassandra has.
pub fn is_cassandras(path: &Path, values: &BTreeMap<String, String>) -> bool {
    path.file_name().is_some_and(|name| name == "cassandra.yaml") || values.keys().any(|key| keys::is_cassandras(key))
}

/// Whether a key in such a file is for Terrace's own settings to judge. Both have `memtable` and `sstable`.
pub fn is_ours(key: &str) -> bool {
    descriptions::is_ours(key) && !keys::is_cassandras(key)
}

/// The names in the text of [`IGNORE`].
pub fn names(list: &str) -> Vec<String> {
    list.split(',').map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect()
}

/// Whether a key is one of these names, or lies below one.
pub fn is_among(key: &str, names: &[String]) -> bool {
    let path = keys::without_indexes(key);
    names.iter().any(|name| keys::is_within(&path, &keys::without_indexes(name)))
}

/// Translates a file's `values`. `given` has Terrace's own settings from every source, which beat the file's.
pub fn translate(path: &Path, values: BTreeMap<String, String>, given: BTreeMap<String, String>) -> Translation {
    let mut translation = Translation::new(values, given);
    counterparts::apply(&mut translation);
    topology::apply(&mut translation);
    location::apply(&mut translation, path.parent().unwrap_or(Path::new("")));
    protections::apply(&mut translation);
    translation.report_unused_keys();
    translation
}
