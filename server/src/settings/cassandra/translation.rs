//! The state of a translation: the keys of a `cassandra.yaml`, and the settings, errors and notes made of them so far.

use std::collections::{BTreeMap, BTreeSet};

use super::keys::{self, Unknown};
use crate::settings::yaml;

/// Before 4.1, a unit was part of the key.
const UNITS: [(&str, &str); 4] = [("_mb_per_sec", "MiB/s"), ("_in_ms", "ms"), ("_in_kb", "KiB"), ("_in_mb", "MiB")];

/// A setting of Terrace, and the key in the file that it comes from.
pub struct Counterpart {
    pub key: &'static str,
    pub value: String,
    pub from: String,
}

/// A key that keeps the server from starting. The reason follows its name.
pub struct BlockingKey {
    pub key: String,
    pub reason: String,
}

/// One value of the file.
#[derive(Clone)]
pub struct Entry {
    /// The key without list indexes: Cassandra takes a mapping and a list of mappings alike.
    pub key: String,
    pub value: String,
}

#[derive(Default)]
pub struct Translation {
    pub settings: Vec<Counterpart>,
    pub blocking_keys: Vec<BlockingKey>,
    pub notes: Vec<String>,
    values: BTreeMap<String, Vec<String>>,
    /// The keys that have been dealt with.
    used: BTreeSet<String>,
    given: BTreeMap<String, String>,
}

impl Translation {
    /// Empty values count as missing, since templates leave them. An empty authenticator is kept, so that it is not
    /// taken for the one that allows all.
    pub(super) fn new(values: BTreeMap<String, String>, given: BTreeMap<String, String>) -> Self {
        let mut translation = Self { given, ..Self::default() };
        for (key, value) in values.into_iter().filter(|(key, value)| !value.trim().is_empty() || key.contains("authe"))
        {
            translation.values.entry(keys::without_indexes(&key)).or_default().push(value.trim().to_owned());
        }
        translation
    }

    /// One of Terrace's own settings, if the operator has given it.
    pub(super) fn given(&self, key: &str) -> Option<&str> {
        self.given.get(key).map(String::as_str)
    }

    pub(super) fn keys(&self) -> Vec<String> {
        self.values.keys().cloned().collect()
    }

    /// The items of a list, or the one value.
    pub(super) fn list(&self, key: &str) -> &[String] {
        self.values.get(key).map_or(&[], Vec::as_slice)
    }

    /// A value under its present or its older name, with its unit.
    pub(super) fn get(&mut self, key: &str) -> Option<Entry> {
        let mut found = Vec::new();
        for (suffix, unit) in [("", "")].into_iter().chain(UNITS) {
            let key = format!("{key}{suffix}");
            found.extend(self.list(&key).iter().map(|value| Entry { value: digits(value) + unit, key: key.clone() }));
        }
        match &found[..] {
            [first, second, ..] if first.key == second.key => self.stop(&first.key, "takes one value, not a list"),
            [first, second, ..] => self.stop(&second.key, format!("is another name for {}; keep one", first.key)),
            _ => {}
        }
        found.into_iter().next()
    }

    /// Like [`get`](Self::get), and marks the key as used.
    pub(super) fn take(&mut self, key: &str) -> Option<Entry> {
        self.get(key).inspect(|entry| self.mark_used(&entry.key))
    }

    pub(super) fn mark_used(&mut self, key: &str) {
        self.used.insert(key.into());
    }

    pub(super) fn flag(&mut self, key: &str) -> Option<bool> {
        let entry = self.get(key)?;
        let flag = yaml::boolean(&entry.value);
        if flag.is_none() {
            self.stop(key, format!("is {:?}; it must be true or false", entry.value));
        }
        flag
    }

    /// A class, in either of its forms, and without its package if that is Cassandra's.
    pub(super) fn class(&mut self, key: &str) -> Option<Entry> {
        let Entry { key, value } = self.get(key).or_else(|| self.get(&format!("{key}.class_name")))?;
        let short = value.rsplit('.').next().filter(|_| value.starts_with("org.apache.cassandra.")).unwrap_or(&value);
        Some(Entry { key, value: short.into() })
    }

    pub(super) fn set(&mut self, key: &'static str, value: impl Into<String>, from: &str) {
        self.mark_used(from);
        self.settings.push(Counterpart { key, value: value.into(), from: from.into() });
    }

    /// Records that a key stops the start. A class is reported by its parent key, so that ignoring that covers its
    /// parameters too.
    pub(super) fn stop(&mut self, key: &str, reason: impl Into<String>) {
        let key = key.trim_end_matches(".class_name");
        if self.blocking_keys.iter().all(|stop| stop.key != key) {
            self.blocking_keys.push(BlockingKey { key: key.into(), reason: reason.into() });
        }
    }

    /// Stops the start at each misspelt key, and lists the other keys that have had no effect.
    pub(super) fn report_unused_keys(&mut self) {
        let (mut unused, mut unknown) = (BTreeSet::new(), BTreeSet::new());
        unused.extend((1..self.list("data_file_directories").len()).map(|n| format!("data_file_directories[{n}]")));
        for (key, values) in std::mem::take(&mut self.values) {
            let is_off = values.iter().all(|value| yaml::boolean(value) == Some(false));
            match keys::check(&key) {
                _ if self.used.contains(&key) => {}
                Ok(()) if self.used.iter().any(|used| keys::top(used) == keys::top(&key)) => drop(unused.insert(key)),
                Ok(()) => drop(unused.insert(keys::top(&key).to_owned())),
                Err(Unknown::Section) => self.stop(&key, "is a section, and takes no value of its own"),
                Err(Unknown::Near { typed, meant }) => {
                    self.stop(&typed, format!("is not a setting; did you mean {meant}?"))
                }
                Err(Unknown::Below(name)) => self.stop(&name, "takes a value, and has no keys below it"),
                Err(Unknown::Far(name)) if keys::looks_security_related(&name) && !is_off => {
                    self.stop(&name, "is not a setting that Terrace knows, and may be meant to protect something");
                }
                Err(Unknown::Far(name)) => drop(unknown.insert(name)),
            }
        }
        for (names, what) in [(unused, "settings of Cassandra"), (unknown, "keys are not known, and")] {
            if !names.is_empty() {
                self.notes
                    .push(format!("these {what} have no effect: {}", Vec::from_iter(names).join(", ").escape_debug()));
            }
        }
    }
}

/// YAML 1.1 allows underscores in a number.
fn digits(value: &str) -> String {
    let is_number = value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'_');
    if is_number { value.replace('_', "") } else { value.into() }
}
