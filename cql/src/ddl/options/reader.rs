//! Reads the values of properties.

use crate::schema::OptionMap;
use crate::syntax::ast::{Properties, Property};
use crate::{Error, Result};

/// Properties whose names are all known.
pub(in crate::ddl) struct Reader<'a>(&'a Properties);

/// What a property's text can be read as.
pub(in crate::ddl) trait Setting: Sized {
    /// Describes a valid value, for error messages.
    const EXPECTED: &str;

    fn read(text: &str) -> Option<Self>;
}

impl<'a> Reader<'a> {
    pub fn new(properties: &'a Properties, known: &[&str]) -> Result<Self> {
        match properties.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) => Err(Error::Syntax(format!("Unknown property '{name}'; there are {}", known.join(", ")))),
            None => Ok(Reader(properties)),
        }
    }

    /// The value of the property, if it was given.
    pub fn get<T: Setting>(&self, name: &str) -> Result<Option<T>> {
        let read = |property: &Property| match property {
            Property::Text(text) => T::read(text),
            Property::Map(_) => None,
        };
        self.0.get(name).map(|property| read(property).ok_or_else(|| misshapen(name, T::EXPECTED))).transpose()
    }

    /// Replaces `value` with that of the property, if it was given.
    pub fn set<T: Setting>(&self, name: &str, value: &mut T) -> Result<()> {
        if let Some(given) = self.get(name)? {
            *value = given;
        }
        Ok(())
    }

    /// The value of a property that is a map, if it was given.
    pub fn map(&self, name: &str) -> Result<Option<&'a OptionMap>> {
        match self.0.get(name) {
            Some(Property::Map(map)) => Ok(Some(map)),
            Some(Property::Text(_)) => Err(misshapen(name, "a map, such as {'key': 'value'}")),
            None => Ok(None),
        }
    }
}

fn misshapen(name: &str, expected: &str) -> Error {
    Error::Syntax(format!("the value of '{name}' must be {expected}"))
}

impl Setting for String {
    const EXPECTED: &str = "a string";

    fn read(text: &str) -> Option<Self> {
        Some(text.to_owned())
    }
}

impl Setting for bool {
    const EXPECTED: &str = "true or false";

    fn read(text: &str) -> Option<Self> {
        match text.to_ascii_lowercase().as_str() {
            "1" | "true" | "yes" => Some(true),
            "0" | "false" | "no" => Some(false),
            _ => None,
        }
    }
}

impl Setting for i32 {
    const EXPECTED: &str = "a 32-bit integer";

    fn read(text: &str) -> Option<Self> {
        text.parse().ok()
    }
}

impl Setting for f64 {
    const EXPECTED: &str = "a number";

    fn read(text: &str) -> Option<Self> {
        text.trim().parse().ok()
    }
}
