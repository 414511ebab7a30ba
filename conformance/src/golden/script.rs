//! The text of a script.
//!
//! Printing a parsed script gives the same text, so recording changes only the answers.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Action, Command};

/// The line that opens an answer of several lines. A blank line closes it.
pub(super) const SEPARATOR: &str = "---";

/// A command and its recorded answer.
#[derive(Clone, Debug)]
pub struct Step {
    /// The comments and blank lines before it.
    pub preamble: String,
    /// The line on which the command starts.
    pub line: usize,
    /// The command.
    pub command: Command,
    /// The answer; empty for success without a result.
    pub expected: String,
}

/// A script and the file that it came from.
#[derive(Clone, Debug)]
pub struct Script {
    /// The file.
    pub path: PathBuf,
    /// The steps, in order.
    pub steps: Vec<Step>,
}

impl Script {
    /// The folder of the project's scripts.
    pub fn folder() -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("golden")
    }

    /// Reads the script at `path`, or all the scripts under it if it is a folder.
    pub fn load(path: &Path) -> Result<Vec<Self>> {
        if !path.is_dir() {
            let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            return Ok(vec![Self::parse(path, &text)?]);
        }
        let mut paths = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        paths.sort();
        Ok(paths.iter().map(|path| Self::load(path)).collect::<Result<Vec<_>>>()?.concat())
    }

    /// Whether the script is for a server with logins on. Any other script is for one with logins off.
    pub(super) fn logs_in(&self) -> bool {
        self.steps.iter().any(|step| step.command.action == Action::Login)
    }

    /// Parses the text of the file at `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        let mut steps: Vec<Step> = Vec::new();
        let mut preamble = String::new();
        let mut lines = text.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            match steps.last_mut().filter(|_| preamble.is_empty()) {
                _ if line.is_empty() || line.starts_with('#') => preamble.extend([line, "\n"]),
                Some(step) if line.starts_with("  ") => step.command.text.extend(["\n", &line[2..]]),
                Some(step) if line.starts_with(['!', '=']) => step.expected = line.to_owned(),
                Some(step) if line == SEPARATOR => {
                    step.expected = SEPARATOR.to_owned();
                    for (line, _) in lines.by_ref().take_while(|(line, _)| !line.is_empty()) {
                        step.expected.extend(["\n", line]);
                    }
                    preamble.push('\n');
                }
                _ => {
                    let command = Command::parse(line).with_context(|| format!("{}:{number}", path.display()))?;
                    let preamble = std::mem::take(&mut preamble);
                    steps.push(Step { preamble, line: number, command, expected: String::new() });
                }
            }
        }
        Ok(Self { path: path.to_owned(), steps })
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut answer_is_open = false;
        for step in &self.steps {
            if answer_is_open && !step.preamble.starts_with('\n') {
                writeln!(f)?;
            }
            writeln!(f, "{}{}", step.preamble, step.command)?;
            if !step.expected.is_empty() {
                writeln!(f, "{}", step.expected)?;
            }
            answer_is_open = step.expected.starts_with(SEPARATOR);
        }
        Ok(())
    }
}
