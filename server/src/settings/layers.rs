//! The settings as text, by dotted key, each with where it came from.
//!
//! A key is taken out as it is parsed, so what is left at the end is unknown.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use config::{Environment, File, Map, Source, Value, ValueKind};

/// The merged sources.
#[derive(Default)]
pub struct Layers(BTreeMap<String, (String, Origin)>);

#[derive(Clone)]
enum Origin {
    File(PathBuf),
    Variable(String),
    CommandLine,
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(out, "{}", path.display()),
            Self::Variable(name) => write!(out, "{name}"),
            Self::CommandLine => write!(out, "--set"),
        }
    }
}

impl Layers {
    /// Merges the sources; a later one beats an earlier one.
    pub fn merge(file: Option<&Path>, environment: Map<String, String>, overrides: &[String]) -> Result<Self> {
        let mut layers = Self::default();
        if let Some(path) = file {
            let values = File::from(path).collect().map_err(|error| {
                // The parser quotes the line at fault, which could hold a password.
                let problem = error.to_string();
                let lines: Vec<_> = problem.lines().filter(|line| !line.contains(" |")).collect();
                anyhow!("cannot read {}: {}", path.display(), lines.join(": "))
            })?;
            for (key, value) in values {
                layers.insert(key, value, &Origin::File(path.to_owned()))?;
            }
        }
        let variables = Environment::with_prefix("TERRACE").prefix_separator("_").separator("__");
        for (key, value) in variables.source(Some(environment)).collect()? {
            let origin = Origin::Variable(format!("TERRACE_{}", key.replace('.', "__").to_uppercase()));
            layers.insert(key, value, &origin)?;
        }
        for setting in overrides {
            // Only what can be a key is repeated, since the rest could be a password.
            let (key, rest) = setting.split_at(setting.find(|c| !is_in_key(c)).unwrap_or(setting.len()));
            let value = rest.strip_prefix('=').ok_or_else(|| anyhow!("--set {key}: write KEY=VALUE"))?;
            layers.insert(key.to_owned(), value.into(), &Origin::CommandLine)?;
        }
        Ok(layers)
    }

    fn insert(&mut self, key: String, value: Value, origin: &Origin) -> Result<()> {
        match value.kind {
            ValueKind::Nil => {}
            ValueKind::Table(table) => {
                for (name, value) in table {
                    self.insert(format!("{key}.{name}"), value, origin)?;
                }
            }
            ValueKind::Array(_) => bail!("{key} (from {origin}): give one value, not a list"),
            _ => drop(self.0.insert(key, (value.into_string()?, origin.clone()))),
        }
        Ok(())
    }

    /// The keys that have not been taken.
    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    /// Takes a setting out. `parse` says what it expected if the text will not do.
    pub fn take<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>, default: T) -> Result<T> {
        let Some((text, origin)) = self.0.remove(key) else { return Ok(default) };
        parse(&text).map_err(|expected| anyhow!("{key} (from {origin}) is {text:?}; it must be {expected}"))
    }

    /// Takes out a setting whose text must never be shown.
    pub fn take_secret<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>> {
        let Some((text, origin)) = self.0.remove(key) else { return Ok(None) };
        parse(&text).map(Some).map_err(|expected| anyhow!("{key} (from {origin}) must be {expected}"))
    }

    /// Fails on any key that is left, except for variables with no section, which it returns. Others make those:
    /// Kubernetes sets `TERRACE_PORT` in every pod once a service is named terrace.
    pub fn finish(self) -> Result<Vec<String>> {
        let leftover = |(key, (_, origin)): (String, _)| match origin {
            Origin::Variable(name) if !key.contains('.') => Ok(name),
            _ => bail!("{key} (from {origin}) is not a setting; docs/configuration.md lists them"),
        };
        self.0.into_iter().map(leftover).collect()
    }
}

fn is_in_key(c: char) -> bool {
    c.is_alphanumeric() || "._-".contains(c)
}
