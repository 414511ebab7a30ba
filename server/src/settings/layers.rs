//! The settings as text, by dotted key, each with where it came from.
//!
//! A key is taken out as it is parsed, so what is left at the end is unknown.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use config::{Environment, Map, Source};

use super::effective::{Effective, Shown};
use super::file::File;
use super::{about, cassandra};

/// The merged sources.
#[derive(Default)]
pub struct Layers {
    given: BTreeMap<String, (String, Origin)>,
    effective: Effective,
    /// What a `cassandra.yaml` cannot do without, and why.
    required: Vec<(&'static str, String)>,
}

enum Origin {
    /// A place in a file.
    File(String),
    Variable(String),
    CommandLine,
}

impl Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(name) | Self::Variable(name) => write!(out, "{name}"),
            Self::CommandLine => write!(out, "--set"),
        }
    }
}

impl Layers {
    /// Merges the sources; a later one beats an earlier one.
    pub fn merge(file: Option<&Path>, environment: Map<String, String>, overrides: &[String]) -> Result<Self> {
        let mut layers = Self::default();
        file.map_or(Ok(()), |path| layers.add_file(path))?;
        let variables = Environment::with_prefix("TERRACE").prefix_separator("_").separator("__");
        for (key, value) in variables.source(Some(environment)).collect()? {
            let origin = Origin::Variable(format!("TERRACE_{}", key.replace('.', "__").to_uppercase()));
            layers.given.insert(key, (value.into_string()?, origin));
        }
        for setting in overrides {
            // Only what can be a key is repeated, since the rest could be a password.
            let (key, rest) = setting.split_at(setting.find(|c| !is_in_key(c)).unwrap_or(setting.len()));
            let value = rest.strip_prefix('=').ok_or_else(|| anyhow!("--set {key}: write KEY=VALUE"))?;
            layers.given.insert(key.to_owned(), (value.to_owned(), Origin::CommandLine));
        }
        for (key, reason) in &layers.required {
            ensure!(layers.has(key), "{reason}; set {key}");
        }
        Ok(layers)
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let file = File::read(path)?;
        let place = |key: &str| match file.line_of(key) {
            Some(line) => format!("{}, line {line}", path.display()),
            None => path.display().to_string(),
        };
        if !cassandra::is_cassandras(path, &file.values) {
            let setting = |(key, value): (&String, &String)| (key.clone(), (value.clone(), Origin::File(place(key))));
            self.given.extend(file.values.iter().map(setting));
            return Ok(());
        }
        let translation = cassandra::translate(file.values.clone())?;
        for cassandra::Counterpart { key, value, from } in translation.settings {
            let origin = if from == key { place(&key) } else { format!("{from} in {}", place(&from)) };
            self.given.insert(key, (value, Origin::File(origin)));
        }
        self.required = translation.required;
        if !translation.unused.is_empty() {
            let unused = Vec::from_iter(translation.unused).join(", ");
            self.effective.notes.push(format!("these settings of Cassandra have no effect: {}", unused.escape_debug()));
        }
        Ok(())
    }

    /// Whether a key was given, and has not been taken.
    pub fn has(&self, key: &str) -> bool {
        self.given.contains_key(key)
    }

    /// Whether a key was given the text of a PEM file.
    pub fn is_pem(&self, key: &str) -> bool {
        self.given.get(key).is_some_and(|(text, _)| text.contains("-----"))
    }

    /// Takes a setting out. `parse` says what it expected if the text will not do; it parses the default too.
    pub fn take<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
        default: impl Display,
    ) -> Result<T> {
        let given = self.given.remove(key).map(|(text, origin)| (text, Some(origin.to_string())));
        let (text, origin) = given.unwrap_or_else(|| (default.to_string(), None));
        let value = parse(&text).map_err(|expected| {
            anyhow!("{key} (from {}) is {text:?}; it must be {expected}", origin.as_deref().unwrap_or("its default"))
        });
        self.effective.note(key, Shown::Value(text), origin);
        value
    }

    /// Takes out a setting that has no default.
    pub fn take_optional<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        if self.has(key) {
            return self.take(key, parse, "").map(Some);
        }
        self.effective.note(key, Shown::Unset, None);
        Ok(None)
    }

    /// Takes out a setting whose text must never be shown.
    pub fn take_secret<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        let Some((text, origin)) = self.given.remove(key) else { return self.take_optional(key, parse) };
        self.effective.note(key, Shown::Secret, Some(origin.to_string()));
        parse(&text).map(Some).map_err(|expected| anyhow!("{key} (from {origin}) must be {expected}"))
    }

    /// Fails on any key that is left, except for variables with no section. Others make those: Kubernetes sets
    /// `TERRACE_PORT` in every pod once a service is named terrace.
    pub fn finish(mut self) -> Result<Effective> {
        for (key, (_, origin)) in self.given {
            let advice = match about::nearest(&key) {
                Some(nearest) => format!("did you mean {nearest}?"),
                None => "`terrace config` lists them".into(),
            };
            match (&origin, key.escape_debug().to_string().split_once('[')) {
                (Origin::Variable(name), _) if !key.contains('.') => {
                    self.effective
                        .notes
                        .push(format!("the variable {name:?} is not a setting, and is ignored; {advice}"));
                }
                (_, Some((key, _))) => bail!("{key} (from {origin}): give one value, not a list"),
                _ => bail!("{} (from {origin}) is not a setting; {advice}", key.escape_debug()),
            }
        }
        Ok(self.effective)
    }
}

fn is_in_key(c: char) -> bool {
    c.is_alphanumeric() || "._-".contains(c)
}
