//! Values to JSON.

use std::fmt::Write;

use crate::Result;
use crate::types::{Type, check_value_size, number, packed, timestamp};

impl Type {
    /// Appends a value as JSON. NaN and the infinities, which JSON lacks, are `null`.
    pub fn write_json(&self, value: Option<&[u8]>, out: &mut String) -> Result<()> {
        match (self, value) {
            (_, None) => out.push_str("null"),
            (Type::Ascii | Type::Text, Some(text)) => write_string(&String::from_utf8_lossy(text), out),
            (Type::Tuple(_), Some(tuple)) => {
                write_items('[', self.typed_components(tuple), ']', out, |(ty, c), out| ty.write_json(c, out))?
            }
            (Type::Udt { definition, .. }, Some(value)) => {
                let fields = definition.fields.iter().zip(self.typed_components(value));
                write_items('{', fields, '}', out, |(field, (ty, component)), out| {
                    write_name(&field.name, out);
                    out.push_str(": ");
                    ty.write_json(component, out)
                })?
            }
            (_, Some([])) => write_string(&self.to_text(&[]), out),
            (Type::List { element, .. } | Type::Set { element, .. }, Some(value)) => {
                write_items('[', packed::elements(value), ']', out, |e, out| element.write_json(Some(e), out))?
            }
            (Type::Vector { element, .. }, Some(vector)) => {
                let elements = packed::vector_elements(element, vector);
                write_items('[', elements, ']', out, |e, out| element.write_json(Some(e), out))?
            }
            (Type::Map { key, value, .. }, Some(map)) => {
                write_items('{', packed::entries(map), '}', out, |(k, v), out| {
                    key.write_json_key(k, out)?;
                    out.push_str(": ");
                    value.write_json(Some(v), out)
                })?
            }
            (Type::Float | Type::Double, Some(value)) if !number::floating(value).is_finite() => out.push_str("null"),
            (Type::Timestamp, Some(time)) => {
                write_string(&timestamp::format_timestamp(number::integer(time), ' '), out)
            }
            (_, Some(value)) if self.is_numeric() || *self == Type::Boolean => out.push_str(&self.to_text(value)),
            (_, Some(value)) => write_string(&self.to_text(value), out),
        }
        check_value_size(out.len())
    }

    /// JSON's keys are strings, so any other key is a string that holds its JSON.
    fn write_json_key(&self, key: &[u8], out: &mut String) -> Result<()> {
        let start = out.len();
        self.write_json(Some(key), out)?;
        if !out[start..].starts_with('"') {
            write_string(&out.split_off(start), out);
        }
        Ok(())
    }
}

fn write_items<T>(
    open: char,
    items: impl Iterator<Item = T>,
    close: char,
    out: &mut String,
    write: impl Fn(T, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for (position, item) in items.enumerate() {
        if position > 0 {
            out.push_str(", ");
        }
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

/// Appends the key for a column or a field. A name with capitals keeps its double quotes inside the string.
pub fn write_name(name: &str, out: &mut String) {
    if name == name.to_lowercase() { write_string(name, out) } else { write_string(&format!("\"{name}\""), out) }
}

/// Appends a JSON string.
pub fn write_string(text: &str, out: &mut String) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' => out.push_str("\\\""),
            '\\' => out.push_str("\\\\"),
            '\u{8}' => out.push_str("\\b"),
            '\t' => out.push_str("\\t"),
            '\n' => out.push_str("\\n"),
            '\u{c}' => out.push_str("\\f"),
            '\r' => out.push_str("\\r"),
            ..' ' => write!(out, "\\u{:04X}", u32::from(c)).expect("a String takes any text"),
            _ => out.push(c),
        }
    }
    out.push('"');
}
