//! Names and strings as CQL text that parses back to the same.

use std::borrow::Cow;

use super::keywords;

/// `name`, in double quotes if it needs them.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        && !keywords::is_reserved(name);
    if plain { Cow::Borrowed(name) } else { Cow::Owned(quoted(name)) }
}

/// The name of a user-defined type, in double quotes if it needs them: more words are taken than for other names.
pub fn quote_type_name(name: &str) -> Cow<'_, str> {
    if keywords::can_name_type(name) { quote_name(name) } else { Cow::Owned(quoted(name)) }
}

/// `text` as a string constant.
pub fn quote_string(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
