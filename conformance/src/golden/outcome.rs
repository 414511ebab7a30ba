//! A server's answer, as the text that scripts record.

use std::fmt;

use anyhow::{Result, bail};

use super::View;
use super::script::SEPARATOR;
use crate::client::{Column, ErrorCode, Prepared, Response, Rows};
use crate::value::render;

/// Longer values do not widen their column.
const MAX_COLUMN_WIDTH: usize = 40;
const FAULT: &str = "! fault: ";

/// What a command gave.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Everything that must be the same on Terrace and on Cassandra.
    pub text: String,
    /// The error, if the command failed. Its message is each server's own, and is never compared.
    pub error: Option<(ErrorCode, String)>,
}

impl Outcome {
    /// The outcome of `response`. Rows came in pages of `page_sizes`.
    pub(super) fn new(response: Response, view: View, page_sizes: &[usize]) -> Result<Self> {
        let text = match response {
            Response::Error(code, message) => {
                return Ok(Self { text: format!("! {code}"), error: Some((code, message)) });
            }
            Response::Void | Response::AuthSuccess => String::new(),
            Response::Keyspace(name) => format!("= USING {name}"),
            Response::SchemaChange(change) => format!("= {change}"),
            Response::Prepared(prepared) => signature(&prepared),
            Response::Rows(rows) => match view {
                View::Rows | View::Unpaged => table(&rows),
                View::Paged => format!("{}\npages: {page_sizes:?}", table(&rows)),
                View::Shape => {
                    format!("{SEPARATOR}\n{}\nrows: {}", headings(&rows.columns).join(" | "), rows.rows.len())
                }
            },
            other => bail!("a statement was answered with {other:?}"),
        };
        Ok(Self { text, error: None })
    }

    /// An outcome that no server should give.
    pub(super) fn fault(description: impl fmt::Display) -> Self {
        Self { text: format!("{FAULT}{description}"), error: None }
    }

    /// Whether the command could not be carried out as written.
    pub fn is_fault(&self) -> bool {
        self.text.starts_with(FAULT)
    }

    /// The error's code, if the command failed.
    pub fn code(&self) -> Option<ErrorCode> {
        self.error.as_ref().map(|error| error.0)
    }
}

/// The text, with an error's message.
impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.error {
            Some((_, message)) => write!(f, "{}: {message}", self.text),
            None => f.write_str(&self.text),
        }
    }
}

fn headings(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| format!("{} {}", column.name.replace('\n', "\\n"), column.kind)).collect()
}

fn signature(prepared: &Prepared) -> String {
    let lists = [
        ("markers", headings(&prepared.variables).join(" | ")),
        ("partition key", prepared.key_indexes.iter().map(u16::to_string).collect::<Vec<_>>().join(", ")),
        ("columns", headings(&prepared.columns).join(" | ")),
    ];
    let lines: String =
        lists.iter().filter(|(_, list)| !list.is_empty()).map(|(label, list)| format!("\n{label}: {list}")).collect();
    if lines.is_empty() { lines } else { format!("{SEPARATOR}{lines}") }
}

fn table(rows: &Rows) -> String {
    let mut lines = vec![headings(&rows.columns)];
    for row in &rows.rows {
        lines
            .push(rows.columns.iter().zip(row).map(|(column, value)| render(&column.kind, value.as_deref())).collect());
    }
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .filter(|&width| width <= MAX_COLUMN_WIDTH)
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..rows.columns.len()).map(width).collect();
    let mut text = SEPARATOR.to_owned();
    for line in &lines {
        let cells: Vec<_> = line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        text.extend(["\n", cells.join(" | ").trim_end()]);
    }
    text
}
