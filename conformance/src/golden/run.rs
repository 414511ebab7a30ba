//! Records and replays whole scripts.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::logins::asks_for_login;
use super::script::SEPARATOR;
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

impl Difference {
    /// Both answers, without the lines that they share at their start and end.
    pub fn sides(&self) -> String {
        let lines = |text: &str| -> Vec<String> {
            let lines = if text.is_empty() { "(success)" } else { text }.lines().filter(|line| *line != SEPARATOR);
            lines.map(|line| line.split(" | ").map(str::trim).collect::<Vec<_>>().join(" | ")).collect()
        };
        let (mut expected, mut actual) = (lines(&self.expected), lines(&self.actual));
        let common = |ours: &[String], theirs: &[String]| ours.iter().zip(theirs).take_while(|(a, b)| a == b).count();
        for _from_each_end in 0..2 {
            let same = common(&expected, &actual);
            for lines in [&mut expected, &mut actual] {
                lines.drain(..same);
                lines.reverse();
            }
        }
        let mut text = String::new();
        for (label, mut lines) in [("want", expected), ("got ", actual)] {
            match lines.len() {
                0 => lines.push("(no such rows)".to_owned()),
                1..=LINES_SHOWN => {}
                count => drop(lines.splice(LINES_SHOWN.., [format!("(and {} more)", count - LINES_SHOWN)])),
            }
            text.extend(lines.iter().map(|line| format!("\n    {label} {line}")));
        }
        text
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}{}", self.place, self.command, self.sides())
    }
}

/// The project's scripts that suit the server at `address`: those that log in if it has logins on, or else the others.
pub fn scripts_for(address: SocketAddr) -> Result<Vec<Script>> {
    let has_logins = asks_for_login(address)?;
    Ok(Script::load(&Script::folder())?.into_iter().filter(|script| script.logs_in() == has_logins).collect())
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
    replay_with(script, address, mode, |_| Ok(()))
}

/// Does what [`replay`] does, and calls `after` each command.
pub fn replay_with(
    script: &Script,
    address: SocketAddr,
    mode: Mode,
    mut after: impl FnMut(&Command) -> Result<()>,
) -> Result<Vec<Difference>> {
    let mut session = Session::start(address, mode)?;
    let mut differences = Vec::new();
    for step in &script.steps {
        let place = format!("{}:{}", script.path.display(), step.line);
        let outcome = session.run(&step.command).with_context(|| format!("{place}: {}", step.command))?;
        if outcome.text != step.expected {
            let (command, expected) = (step.command.clone(), step.expected.clone());
            differences.push(Difference { place, command, expected, actual: outcome.to_string() });
        }
        after(&step.command)?;
    }
    Ok(differences)
}
