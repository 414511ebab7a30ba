//! The settings as text, by dotted key, each with where it came from.
//!
//! A key is taken out as it is parsed, so what is left at the end is unknown.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use config::{Environment, Map, Source};

use super::effective::{Effective, Shown};
use super::file::File;
use super::{cassandra, descriptions, yaml};

/// The most keys of a `cassandra.yaml`, each of which is compared with every known one.
const MAX_KEYS: usize = 5000;
/// The most faults of one kind that are listed.
const MAX_REPORTED: usize = 100;

/// The merged sources.
#[derive(Clone, Default)]
pub struct Layers {
    given: BTreeMap<String, (String, Origin)>,
    effective: Effective,
    /// The keys whose values come from keys of Cassandra.
    translated: BTreeSet<&'static str>,
    is_for_client: bool,
}

#[derive(Clone)]
enum Origin {
    /// A place in a file.
    File(String),
    Variable(String),
    CommandLine,
    Runtime,
}

impl Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(name) | Self::Variable(name) => write!(out, "{name}"),
            Self::CommandLine => write!(out, "--set"),
            Self::Runtime => write!(out, "terrace admin set"),
        }
    }
}

impl Layers {
    /// Merges the sources; a later one beats an earlier one.
    pub fn merge(file: Option<&Path>, environment: Map<String, String>, overrides: &[String]) -> Result<Self> {
        Self::default().with(file, environment, overrides)
    }

    /// Merges the sources for a client of the admin port. Of Cassandra's keys only the data directory is taken, and
    /// none stops the start.
    pub fn merge_for_client(file: Option<&Path>, environment: Map<String, String>) -> Result<Self> {
        Self { is_for_client: true, ..Self::default() }.with(file, environment, &[])
    }

    fn with(mut self, file: Option<&Path>, environment: Map<String, String>, overrides: &[String]) -> Result<Self> {
        let variables = Environment::with_prefix("TERRACE").prefix_separator("_").separator("__");
        for (key, value) in variables.source(Some(environment)).collect()? {
            let origin = Origin::Variable(format!("TERRACE_{}", key.replace('.', "__").to_uppercase()));
            self.given.insert(key, (value.into_string()?, origin));
        }
        for setting in overrides {
            // The error echoes only the part that can be a key, since the rest could be a password.
            let (key, rest) = setting.split_at(setting.find(|c| !is_in_key(c)).unwrap_or(setting.len()));
            let value = rest.strip_prefix('=').ok_or_else(|| anyhow!("--set {key}: write KEY=VALUE"))?;
            let (key, value) = cassandra::own_name(key, value);
            self.given.insert(key, (value, Origin::CommandLine));
        }
        file.map_or(Ok(()), |path| self.add_file(path))?;
        Ok(self)
    }

    /// Adds the file's settings, except those that the other sources have given.
    fn add_file(&mut self, path: &Path) -> Result<()> {
        let file = File::read(path)?;
        let place = |key: &str| match file.line_of(key) {
            Some(line) => format!("{}, line {line}", path.display()),
            None => path.display().to_string(),
        };
        let (is_cassandras, ignore) = (cassandra::is_cassandras(path, &file.values), [cassandra::IGNORE.to_owned()]);
        let (lists, values): (BTreeMap<_, _>, BTreeMap<_, _>) =
            file.values.clone().into_iter().partition(|(key, _)| cassandra::is_among(key, &ignore));
        if !lists.is_empty() {
            self.add(cassandra::IGNORE, Vec::from_iter(lists.into_values()).join(","), || place(cassandra::IGNORE));
        }
        for (name, line) in file.repeated.iter().take(MAX_REPORTED) {
            let problem = format!("{} is set again in {}, line {line}", name.escape_debug(), path.display());
            if !is_cassandras {
                bail!("{problem}; keep one");
            }
            self.effective.notes.push(format!("{problem}; as in Cassandra, only that one counts"));
        }
        if is_cassandras {
            return self.add_cassandras(path, values, place);
        }
        values.into_iter().for_each(|(key, value)| self.add(&key, value, || place(&key)));
        Ok(())
    }

    fn add(&mut self, key: &str, value: String, place: impl FnOnce() -> String) {
        self.given.entry(key.into()).or_insert_with(|| (value, Origin::File(place())));
    }

    fn add_cassandras(
        &mut self,
        path: &Path,
        mut values: BTreeMap<String, String>,
        place: impl Fn(&str) -> String,
    ) -> Result<()> {
        let mut ignored = self.given.get(cassandra::IGNORE).map_or(Vec::new(), |(list, _)| cassandra::names(list));
        if values.len() > MAX_KEYS || ignored.len() > MAX_KEYS {
            bail!("{} has over {MAX_KEYS} keys, so it is no file of settings", path.display());
        }
        values.retain(|key, _| !cassandra::is_among(key, &ignored));
        for (key, value) in values.extract_if(.., |key, _| cassandra::is_ours(key)) {
            self.add(&key, value, || place(&key));
        }
        let given = self.given.iter().map(|(key, (value, _))| (key.clone(), value.clone())).collect();
        let cassandra::Translation { mut settings, blocking_keys, notes, .. } =
            cassandra::translate(path, values, given);
        if self.is_for_client {
            settings.retain(|setting| setting.key == "data_dir");
            self.given.retain(|key, _| !key.starts_with("cluster."));
        } else if !blocking_keys.is_empty() {
            let mut message = String::new();
            for cassandra::BlockingKey { key, reason } in blocking_keys.into_iter().take(MAX_REPORTED) {
                message += &format!("{} (from {}) {reason}\n", key.escape_debug(), place(&key));
                ignored.push(key);
            }
            let setting = format!("{}={}", cassandra::IGNORE, ignored.join(",").escape_debug());
            let quote = if ignored.concat().chars().all(is_in_key) { "" } else { "'" };
            bail!("{message}To start all the same, without what these keys ask for: --set {quote}{setting}{quote}");
        }
        for cassandra::Counterpart { key, value, from } in settings {
            self.translated.extend((!self.has(key)).then_some(key));
            self.add(key, value, || format!("{from} in {}", place(&from)));
        }
        if !ignored.is_empty() {
            let names = ignored.join(", ");
            self.effective.notes.push(format!("{} leaves out: {}", cassandra::IGNORE, names.escape_debug()));
        }
        self.effective.notes.extend(notes);
        Ok(())
    }

    /// Gives a key a value that beats all sources.
    pub fn set_at_runtime(&mut self, key: &str, value: &str) {
        self.given.insert(key.into(), (value.into(), Origin::Runtime));
    }

    /// Whether a key was given, and has not been taken.
    pub fn has(&self, key: &str) -> bool {
        self.given.contains_key(key)
    }

    /// Whether a key has its value from a key of Cassandra.
    pub fn is_translated(&self, key: &str) -> bool {
        self.translated.contains(key)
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
        let default = default.to_string();
        let is_switch = default.parse::<bool>().is_ok();
        let (text, origin) = match self.given.remove(key) {
            // A file may spell a switch in any way of YAML 1.1.
            Some((text, Origin::File(place))) if is_switch => {
                (yaml::boolean(&text).map_or(text, |value| value.to_string()), Some(place))
            }
            Some((text, origin)) => (text, Some(origin.to_string())),
            None => (default, None),
        };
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
        self.effective.note(key, Shown::Secret(text.clone()), Some(origin.to_string()));
        parse(&text).map(Some).map_err(|expected| anyhow!("{key} (from {origin}) must be {expected}"))
    }

    /// Fails on any key that is left, except for variables with no section. Other software sets such variables:
    /// Kubernetes sets `TERRACE_PORT` in every pod once a service is named terrace.
    pub fn finish(mut self) -> Result<Effective> {
        for (key, (_, origin)) in self.given {
            let is_in_file = matches!(origin, Origin::File(_));
            let advice = match descriptions::nearest(&key).or_else(|| cassandra::nearest(&key).filter(|_| is_in_file)) {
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
