//! Markdown tables, and the formats of the numbers in them.

/// Prints the head of a Markdown table, after an empty line.
pub fn heading(columns: &[&str]) {
    print!("{}", heading_text(columns));
}

/// Returns what [`heading`] prints.
pub fn heading_text(columns: &[&str]) -> String {
    format!("\n{}|{}\n", row_text(columns.iter().map(ToString::to_string)), "---|".repeat(columns.len()))
}

/// Prints a row of a Markdown table.
pub fn row(cells: &[&dyn ToString]) {
    print!("{}", row_text(cells.iter().map(|cell| cell.to_string())));
}

/// Returns what [`row`] prints.
pub fn row_text(cells: impl IntoIterator<Item = String>) -> String {
    format!("| {} |\n", Vec::from_iter(cells).join(" | "))
}

/// A share, as a percentage.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// A figure with its thousands set off, or with three significant digits if it is small.
pub fn number(value: f64) -> String {
    if value < 99.95 {
        return format!("{value:.*}", if value < 9.995 { 2 } else { 1 });
    }
    let mut digits = format!("{value:.0}");
    (1..digits.len()).rev().skip(2).step_by(3).for_each(|at| digits.insert(at, ','));
    digits
}

/// A size in MiB.
pub fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", number(bytes as f64 / f64::from(1 << 20)))
}

/// A difference between shares, in percentage points.
pub fn points(difference: f64) -> String {
    format!("{:+.2}", 100.0 * difference)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_rounded_and_grouped() {
        let shown = [0.5, 9.999, 12.34, 99.99, 999.5, 12_345.0, 1_234_567.0].map(number);
        assert_eq!(shown, ["0.50", "10.0", "12.3", "100", "1,000", "12,345", "1,234,567"]);
    }
}
