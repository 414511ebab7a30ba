//! Reads a TOML or YAML file of settings into text by dotted key.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{FileFormat, Format, Value, ValueKind};

use super::encoding::read_text;
use super::{cassandra, yaml};

/// A file's settings. The items of a list have keys such as `name[0]`.
#[derive(Default)]
pub struct File {
    pub values: BTreeMap<String, String>,
    /// The names that a YAML mapping has twice, each with the line of the later one, which counts.
    pub repeated: Vec<(String, usize)>,
    /// The line of each value, for YAML.
    lines: BTreeMap<String, usize>,
    text: String,
}

impl File {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let text = read_text(path)?;
            if is_yaml(path, &text) {
                return Self::from_yaml(&text);
            }
            Ok(Self { values: parse_toml(&text)?, text, ..Self::default() })
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    fn from_yaml(text: &str) -> Result<Self> {
        let document = yaml::parse(text)?;
        let mut file = Self { repeated: document.repeated, ..Self::default() };
        for yaml::Scalar { key, text, line } in document.scalars {
            ensure!(file.lines.insert(key.clone(), line).is_none(), "{} is set twice", key.escape_debug());
            file.values.insert(key, text);
        }
        Ok(file)
    }

    /// The number of the line that sets a key, or the first key below it. TOML's parser keeps no positions, so there
    /// the text is searched for each part of the key in turn.
    pub fn line_of(&self, key: &str) -> Option<usize> {
        if !self.lines.is_empty() {
            let names = [key.to_owned()];
            let below = self.lines.iter().filter(|(other, _)| cassandra::is_among(other, &names));
            return self.lines.get(key).or_else(|| below.map(|(_, line)| line).min()).copied();
        }
        let mut parts = key.split('[').next()?.split('.').peekable();
        for (line, number) in self.text.lines().zip(1..) {
            let code = line.split('#').next().unwrap_or_default();
            for word in code.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c)) {
                parts.next_if_eq(&word);
            }
            if parts.peek().is_none() {
                return Some(number);
            }
        }
        None
    }
}

/// Whether a file is YAML, by its extension or else by its first setting.
fn is_yaml(path: &Path, text: &str) -> bool {
    let mut settings = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    match path.extension().map(|extension| extension.to_string_lossy().to_lowercase()).as_deref() {
        Some("toml") => false,
        Some("yaml" | "yml") => true,
        _ => settings.find_map(|line| line.matches([':', '=', '[']).next()) == Some(":"),
    }
}

fn parse_toml(text: &str) -> Result<BTreeMap<String, String>> {
    let table = FileFormat::Toml.parse(None, text).map_err(|error| {
        // The parser quotes the line at fault, which could hold a password.
        let problem = error.to_string();
        let lines: Vec<_> = problem.lines().filter(|line| !line.contains(" |")).collect();
        anyhow!("{}", lines.join(": "))
    })?;
    let mut values = BTreeMap::new();
    table.into_iter().try_for_each(|(key, value)| flatten(key, value, &mut values))?;
    Ok(values)
}

fn flatten(key: String, value: Value, out: &mut BTreeMap<String, String>) -> Result<()> {
    match value.kind {
        ValueKind::Nil => Ok(()),
        ValueKind::Table(table) => {
            table.into_iter().try_for_each(|(name, value)| flatten(format!("{key}.{name}"), value, out))
        }
        ValueKind::Array(items) => {
            (0..).zip(items).try_for_each(|(index, value)| flatten(format!("{key}[{index}]"), value, out))
        }
        _ if out.contains_key(&key) => bail!("{key} is set twice"),
        _ => value.into_string().map(|text| drop(out.insert(key, text))).map_err(Into::into),
    }
}
