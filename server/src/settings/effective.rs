//! The settings that are in effect. They display as a TOML file that gives the same settings, secrets apart.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::cassandra;
use super::descriptions::DESCRIPTIONS;

/// What may be shown of a setting.
#[derive(Clone, PartialEq)]
pub enum Shown {
    Value(String),
    /// Its text is kept only to tell whether it has changed.
    Secret(String),
    Unset,
}

/// Each setting, with where it came from unless it has its default.
#[derive(Clone, Default)]
pub struct Effective {
    settings: BTreeMap<&'static str, (Shown, Option<String>)>,
    /// Warnings about what was given and has no effect.
    pub notes: Vec<String>,
}

/// One setting, as an operator is shown it.
#[derive(Clone, Deserialize, Serialize)]
pub struct Setting {
    pub name: String,
    /// Its name in `cassandra.yaml`, if that takes the same values.
    pub cassandra_name: Option<String>,
    pub value: Option<String>,
    /// Where the value came from, unless it is the default.
    pub origin: Option<String>,
    /// Whether it can be changed without a restart.
    pub is_live: bool,
}

impl Shown {
    fn text(&self) -> Option<String> {
        match self {
            Self::Value(text) => Some(text.clone()),
            Self::Secret(_) => Some("<REDACTED>".into()),
            Self::Unset => None,
        }
    }
}

impl Effective {
    pub fn has(&self, key: &str) -> bool {
        self.settings.contains_key(key)
    }

    pub fn list(&self, is_live: fn(&str) -> bool) -> Vec<Setting> {
        let describe = |(&key, (shown, origin)): (&&str, &(Shown, Option<String>))| Setting {
            name: key.into(),
            cassandra_name: cassandra::name_of(key).map(String::from),
            value: shown.text(),
            origin: origin.clone(),
            is_live: is_live(key),
        };
        self.settings.iter().map(describe).collect()
    }

    /// The keys that have other values there.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let differs = |key: &&str| self.settings.get(key).map(|it| &it.0) != other.settings.get(key).map(|it| &it.0);
        self.settings.keys().copied().filter(differs).collect()
    }

    /// Takes a key's value from `other`, and returns its text.
    pub fn adopt(&mut self, key: &'static str, other: &Self) -> String {
        self.settings.extend(other.settings.get(key).map(|setting| (key, setting.clone())));
        self.settings.get(key).and_then(|(shown, _)| shown.text()).unwrap_or_default()
    }

    pub fn note(&mut self, key: &'static str, shown: Shown, origin: Option<String>) {
        debug_assert!(DESCRIPTIONS.iter().any(|&(known, _)| known == key), "{key} is not described");
        self.settings.insert(key, (shown, origin));
    }
}

impl fmt::Display for Effective {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.notes.iter().try_for_each(|note| writeln!(out, "# Note: {note}\n"))?;
        for (key, about) in DESCRIPTIONS {
            let Some((shown, origin)) = self.settings.get(key) else { continue };
            writeln!(out, "# {about}")?;
            match shown {
                Shown::Value(text) if is_bare(text) => write!(out, "{key} = {text}")?,
                // A string of JSON is one of TOML.
                Shown::Value(text) => write!(out, "{key} = {}", serde_json::Value::from(text.as_str()))?,
                Shown::Secret(_) => write!(out, "# {key} is set, and not shown")?,
                Shown::Unset => write!(out, "# {key} is not set")?,
            }
            origin.iter().try_for_each(|origin| write!(out, "  # from {}", origin.escape_debug()))?;
            writeln!(out, "\n")?;
        }
        Ok(())
    }
}

fn is_bare(text: &str) -> bool {
    text.parse::<bool>().is_ok() || text.parse::<u32>().is_ok_and(|number| number.to_string() == text)
}
