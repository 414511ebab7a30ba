//! One thing that a script does: `[view] [action]> text`.

use std::fmt;

use anyhow::{Result, bail};

/// What is done with a command's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Runs the text as a statement.
    Query,
    /// Prepares the text, and shows its markers and columns.
    Prepare,
    /// Binds the text, as values, to the statement prepared last.
    Execute,
    /// Moves the clock that decides expiry forward by that many seconds.
    Advance,
    /// Opens another connection, with a role's name and its password, and goes on there.
    Login,
    /// Goes back to the connection on which this role logged in last.
    As,
}

/// How rows are fetched and shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// All rows, which must be the same at any page size.
    Rows,
    /// All rows, never paged.
    Unpaged,
    /// All rows in pages of two, and the pages' sizes.
    Paged,
    /// The columns and the number of rows, for values that differ from run to run.
    Shape,
}

const ACTIONS: [(Action, &str); 5] = [
    (Action::Prepare, "prepare"),
    (Action::Execute, "execute"),
    (Action::Advance, "advance"),
    (Action::Login, "login"),
    (Action::As, "as"),
];
const VIEWS: [(View, &str); 3] = [(View::Unpaged, "unpaged"), (View::Paged, "paged"), (View::Shape, "shape")];

/// A statement, or values, and what to do with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    /// What is done with the text.
    pub action: Action,
    /// How rows are fetched and shown.
    pub view: View,
    /// The statement or the values.
    pub text: String,
}

impl Command {
    /// A command with the default view.
    pub fn new(action: Action, text: impl Into<String>) -> Self {
        Self { action, view: View::Rows, text: text.into() }
    }

    pub(super) fn parse(line: &str) -> Result<Self> {
        let Some((words, text)) = line.split_once('>') else { bail!("a command starts with `>`") };
        let mut command = Self::new(Action::Query, text.strip_prefix(' ').unwrap_or(text));
        for word in words.split_whitespace() {
            match (ACTIONS.iter().find(|entry| entry.1 == word), VIEWS.iter().find(|entry| entry.1 == word)) {
                (Some(&(action, _)), _) => command.action = action,
                (_, Some(&(view, _))) => command.view = view,
                _ => bail!("`{word}` is not one of prepare, execute, advance, login, as, unpaged, paged and shape"),
            }
        }
        Ok(command)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let view = VIEWS.iter().find(|entry| entry.0 == self.view).map(|entry| entry.1);
        let action = ACTIONS.iter().find(|entry| entry.0 == self.action).map(|entry| entry.1);
        let words: Vec<_> = view.into_iter().chain(action).collect();
        let space = if self.text.is_empty() { "" } else { " " };
        write!(f, "{}>{space}{}", words.join(" "), self.text.replace('\n', "\n  "))
    }
}
