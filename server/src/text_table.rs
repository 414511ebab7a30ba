//! Tables of text, for a terminal.

use std::fmt::{self, Display};

/// Rows under a heading, in columns that are as wide as they need to be.
pub struct TextTable {
    rows: Vec<Vec<String>>,
    /// The columns that are aligned to the right.
    numeric: &'static [usize],
}

impl TextTable {
    /// An empty `heading` gives a table without one.
    pub fn new(heading: &[&str], numeric: &'static [usize]) -> Self {
        let heading = (!heading.is_empty()).then(|| heading.iter().map(|&name| name.to_owned()).collect());
        Self { rows: heading.into_iter().collect(), numeric }
    }

    pub fn row<const N: usize>(&mut self, cells: [&dyn Display; N]) {
        self.rows.push(cells.map(|cell| printable(&cell.to_string())).into());
    }
}

impl Display for TextTable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            |column| self.rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
        let widths: Vec<usize> = (0..).map_while(width).collect();
        for row in &self.rows {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
                let padding = " ".repeat(width - cell.chars().count());
                if self.numeric.contains(&column) { padding + cell } else { format!("{cell}{padding}") }
            });
            writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// The text with its control characters spelled out, so that it cannot send commands to a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_text_stays_text() {
        let mut output = TextTable::new(&["name", "n", "note"], &[1]);
        output.row([&"é", &100, &"\x1b[2J\n"]);
        assert_eq!(output.to_string(), "name    n  note\né     100  \\u{1b}[2J\\n\n");
    }
}
