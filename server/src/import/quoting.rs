//! Puts names and text into statements, and takes a script apart.

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Splits text at each `separator` that is outside quotes.
pub fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut open = None;
    text.split(move |mark| {
        if matches!(mark, '\'' | '"') {
            open = if open == Some(mark) { None } else { open.or(Some(mark)) };
        }
        mark == separator && open.is_none()
    })
}
