//! Reads YAML into text by dotted key. Unlike a strict loader it takes what Cassandra's does: merge keys, and a key
//! that is given again.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, bail, ensure};
use yaml_rust2::Yaml;
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

const MAX_DEPTH: usize = 32;
/// Bounds the bytes that are copied, which aliases and long keys multiply.
const MAX_COPIED: usize = 16 << 20;

/// One value that is not null.
#[derive(Clone)]
pub struct Scalar {
    /// The value's path from the node that is being read, such as `.a[0].b`. In a [`Document`] there is no first dot.
    pub key: String,
    pub text: String,
    pub line: usize,
}

#[derive(Default)]
pub struct Document {
    pub scalars: Vec<Scalar>,
    /// The keys that replaced an earlier one of their mapping, each with its line.
    pub repeated: Vec<(String, usize)>,
}

pub fn parse(text: &str) -> Result<Document> {
    let mut reader =
        Reader { parser: Parser::new_from_str(text), anchors: HashMap::new(), repeated: vec![], copied: 0 };
    let mut scalars = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, _) => {}
            (Event::StreamEnd, _) => break,
            (event, line) => {
                let found = reader.node(event, line, 0)?;
                ensure!(found.iter().all(|it| it.key.starts_with('.')), "line {line} must be of the form `key: value`");
                ensure!(
                    scalars.is_empty() || found.is_empty(),
                    "line {line} starts a second document; remove the `---`"
                );
                scalars.extend(found.into_iter().map(|it| Scalar { key: it.key[1..].into(), ..it }));
            }
        }
    }
    Ok(Document { scalars, repeated: reader.repeated })
}

/// A truth value in any spelling of YAML 1.1.
pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "y" => Some(true),
        "false" | "no" | "off" | "n" => Some(false),
        _ => None,
    }
}

struct Reader<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Vec<Scalar>>,
    repeated: Vec<(String, usize)>,
    copied: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<(Event, usize)> {
        Ok(self.parser.next_token().map(|(event, place)| (event, place.line()))?)
    }

    /// Reads the node that starts with this event.
    fn node(&mut self, event: Event, line: usize, depth: usize) -> Result<Vec<Scalar>> {
        ensure!(depth < MAX_DEPTH, "line {line} is nested too deeply");
        let (scalars, anchor) = match event {
            Event::Alias(anchor) => (self.anchors.get(&anchor).cloned().unwrap_or_default(), 0),
            Event::Scalar(text, style, anchor, tag) => {
                let text = if style == TScalarStyle::Plain && tag.is_none() { plain(text) } else { Some(text) };
                (Vec::from_iter(text.map(|text| Scalar { key: String::new(), text, line })), anchor)
            }
            Event::SequenceStart(anchor, _) => (self.sequence(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.mapping(depth)?, anchor),
            _ => bail!("line {line} is not YAML"),
        };
        self.count(&scalars, "")?;
        if anchor != 0 {
            self.anchors.insert(anchor, scalars.clone());
        }
        Ok(scalars)
    }

    fn count(&mut self, scalars: &[Scalar], prefix: &str) -> Result<()> {
        let size = |it: &Scalar| size_of::<Scalar>() + prefix.len() + it.key.len() + it.text.len();
        self.copied += scalars.iter().map(size).sum::<usize>();
        ensure!(self.copied <= MAX_COPIED, "it expands to too much for a file of settings");
        Ok(())
    }

    fn under(&mut self, prefix: &str, scalars: Vec<Scalar>) -> Result<Vec<Scalar>> {
        self.count(&scalars, prefix)?;
        Ok(scalars.into_iter().map(|it| Scalar { key: format!("{prefix}{}", it.key), ..it }).collect())
    }

    fn sequence(&mut self, depth: usize) -> Result<Vec<Scalar>> {
        let mut scalars = Vec::new();
        for index in 0_usize.. {
            let (event, line) = self.next()?;
            if event == Event::SequenceEnd {
                break;
            }
            let item = self.node(event, line, depth + 1)?;
            scalars.extend(self.under(&format!("[{index}]"), item)?);
        }
        Ok(scalars)
    }

    fn mapping(&mut self, depth: usize) -> Result<Vec<Scalar>> {
        let (mut own, mut merged) = (BTreeMap::new(), Vec::new());
        loop {
            let (name, name_line) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(name, ..), line) => (name, line),
                (_, line) => bail!("line {line} has a key that is not a name"),
            };
            let (event, line) = self.next()?;
            let value = self.node(event, line, depth + 1)?;
            if name == "<<" {
                merged.extend(value);
            } else if own.insert(name.clone(), self.under(&format!(".{name}"), value)?).is_some() {
                self.repeated.push((name, name_line));
            }
        }
        // A mapping's own keys beat those that it merges, and in a list of those the first that has a key wins.
        let mut sources = HashMap::new();
        for scalar in merged {
            let Some((source, key)) = scalar.key.split_once('.') else { bail!("line {} is no mapping", scalar.line) };
            let name = key.split(['.', '[']).next().unwrap_or(key);
            if !own.contains_key(name) {
                sources.insert(name.to_owned(), source.to_owned());
            }
            if sources.get(name).is_some_and(|first| first == source) {
                own.entry(name.to_owned()).or_default().push(Scalar { key: format!(".{key}"), ..scalar });
            }
        }
        Ok(own.into_values().flatten().collect())
    }
}

/// The text of a value without quotes, unless it is null.
fn plain(text: String) -> Option<String> {
    match Yaml::from_str(&text) {
        Yaml::Null => None,
        Yaml::String(_) if text == "Null" || text == "NULL" => None,
        Yaml::Boolean(value) => Some(value.to_string()),
        Yaml::Integer(number) => Some(number.to_string()),
        Yaml::Real(_) => Some(text.parse().map_or(text, |number: f64| number.to_string())),
        _ => Some(text),
    }
}
