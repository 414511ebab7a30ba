//! Records and replays whole scripts.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::{Command, Mode, Outcome, Script, Session, Step, View};

/// The most lines shown of each side of a difference.
const LINES_SHOWN: usize = 6;

/// A command that did not give the expected answer.
#[derive(Clone, Debug)]
pub struct Difference {
    /// Where the command is, such as `file:line`.
    pub place: String,
    /// The command.
    pub command: Command,
    /// Cassandra's answer.
    pub expected: String,
    /// The answer under test.
    pub actual: String,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.command)?;
        let lines = |text: &str| -> Vec<String> {
            let text = if text.is_empty() { "(success)" } else { text };
            text.lines().map(|line| line.split(" | ").map(str::trim).collect::<Vec<_>>().join(" | ")).collect()
        };
        let (expected, actual) = (lines(&self.expected), lines(&self.actual));
        let same = expected.iter().zip(&actual).take_while(|(expected, actual)| expected == actual).count();
        for (label, lines) in [("want", &expected[same..]), ("got ", &actual[same..])] {
            let shown: Vec<_> = lines.iter().filter(|line| *line != super::script::RULE).collect();
            for line in shown.iter().take(LINES_SHOWN) {
                write!(f, "\n    {label} {line}")?;
            }
            match shown.len() {
                0 => write!(f, "\n    {label} (no more rows)")?,
                1..=LINES_SHOWN => {}
                count => write!(f, "\n    {label} (and {} more)", count - LINES_SHOWN)?,
            }
        }
        Ok(())
    }
}

/// Replaces the script's answers with those of the server at `address`, and shows each to `observe`.
///
/// A read whose answer depends on the page size is marked `unpaged`.
pub fn record(script: &mut Script, address: SocketAddr, mut observe: impl FnMut(&Step, &Outcome)) -> Result<()> {
    let mut session = Session::start(address, Mode::default())?;
    for step in &mut script.steps {
        let context = || format!("{}:{}", script.path.display(), step.line);
        let outcome = session.run(&step.command).with_context(context)?;
        if step.command.view == View::Rows && session.only_reads(&step.command) {
            for page_size in [1, 2] {
                session.mode.page_size = Some(page_size);
                if session.run(&step.command).with_context(context)?.text != outcome.text {
                    step.command.view = View::Unpaged;
                }
            }
            session.mode.page_size = None;
        }
        step.expected.clone_from(&outcome.text);
        observe(step, &outcome);
    }
    Ok(())
}

/// Runs the script on the server at `address`, and returns the steps that gave other answers than those recorded.
pub fn replay(script: &Script, address: SocketAddr, mode: Mode) -> Result<Vec<Difference>> {
    let mut session = Session::start(address, mode)?;
    let mut differences = Vec::new();
    for step in &script.steps {
        let place = format!("{}:{}", script.path.display(), step.line);
        let outcome = session.run(&step.command).with_context(|| format!("{place}: {}", step.command))?;
        if outcome.text != step.expected {
            let (command, expected) = (step.command.clone(), step.expected.clone());
            differences.push(Difference { place, command, expected, actual: outcome.to_string() });
        }
    }
    Ok(differences)
}
