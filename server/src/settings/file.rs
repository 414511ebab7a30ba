//! Reads a file of settings, however an editor has saved it, into text by dotted key.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{FileFormat, Format, Value, ValueKind};

use super::{cassandra, yaml};

const MAX_SIZE: u64 = 1 << 20;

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

    /// The number of the line that sets a key, or the first key below it. TOML's parser keeps no places, so there it
    /// looks for each part in turn.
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

/// The text of a small file, with `\n` for its line ends.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_SIZE, "it is over 1 MiB, so it is no file of settings");
    Ok(decode(&bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| rest.is_empty()).context("it starts as UTF-16, but is not; save it as UTF-8")
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    ensure!(!text.contains('\0'), "it is not text in UTF-8 or UTF-16; save it as UTF-8");
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

/// By its name, or else by its first setting.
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
