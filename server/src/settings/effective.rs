//! The settings that are in effect. They display as a TOML file that gives the same settings, secrets apart.

use std::collections::BTreeMap;
use std::fmt;

use super::descriptions::DESCRIPTIONS;

/// What may be shown of a setting.
pub enum Shown {
    Value(String),
    Secret,
    Unset,
}

/// Each setting, with where it came from unless it has its default.
#[derive(Default)]
pub struct Effective {
    settings: BTreeMap<&'static str, (Shown, Option<String>)>,
    /// Warnings about what was given and has no effect.
    pub notes: Vec<String>,
}

impl Effective {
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
                Shown::Secret => write!(out, "# {key} is set, and not shown")?,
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
