//! JSON to values.
//!
//! The type leads the reading, one level of the document at a time, so that numbers keep all their digits and the
//! depth of the recursion is that of the type. Any value may also be given as a string that holds its text.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::types::{Type, collect_parts, number};
use crate::{Error, Result, ensure, invalid};

/// The value of type `ty` that a JSON document stands for; `None` for `null`.
pub fn parse_document(ty: &Type, document: &str) -> Result<Option<Vec<u8>>> {
    let value: &RawValue = first_value(document)?;
    let is_whole_word = document.split_whitespace().next() == Some(value.get());
    ensure!(is_whole_word || value.get().starts_with(['"', '[', '{']), "unusable JSON: text follows {value}");
    nullable(ty, value)
}

/// A JSON object whose keys are the names of columns or fields.
pub struct Object<'a>(BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    /// Reads an object. As in CQL, a name is put in lower case unless it is in double quotes.
    pub fn parse(document: &'a str) -> Result<Object<'a>> {
        let name = |key: String| match key.strip_prefix('"').and_then(|key| key.strip_suffix('"')) {
            Some(quoted) => quoted.to_owned(),
            None => key.to_lowercase(),
        };
        let members: BTreeMap<String, &RawValue> = first_value(document)?;
        Ok(Object(members.into_iter().rev().map(|(key, value)| (name(key), value)).collect()))
    }

    /// Removes a member and reads it. The outer `None` means that there is none, the inner that it is `null`.
    pub fn take(&mut self, name: &str, ty: &Type) -> Result<Option<Option<Vec<u8>>>> {
        let value = self.0.remove(name).map(|value| nullable(ty, value)).transpose();
        value.map_err(|error| invalid!("in the JSON for {name}: {error}"))
    }

    /// Refuses the object if a member has not been taken; `owner` is what should have had its name.
    pub fn finish(self, owner: &str) -> Result<()> {
        match self.0.keys().next() {
            Some(name) => Err(invalid!("the JSON object has a value for {name}, which is not in {owner}")),
            None => Ok(()),
        }
    }
}

/// Parses the first value in `text`. Like Cassandra, it ignores what follows.
fn first_value<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    T::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(|error| invalid!("unusable JSON: {error}"))
}

fn nullable(ty: &Type, json: &RawValue) -> Result<Option<Vec<u8>>> {
    match json.get() {
        "null" => Ok(None),
        text if text.starts_with('"') => from_string(ty, &first_value::<String>(text)?).map(Some),
        text if is_native(ty) => from_bare_word(ty, text).map(Some),
        text => from_structure(ty, text).map(Some),
    }
}

fn is_native(ty: &Type) -> bool {
    ty.children().is_empty()
}

fn from_string(ty: &Type, text: &str) -> Result<Vec<u8>> {
    match ty {
        Type::Counter => Err(mismatch(ty, text)),
        Type::VarInt if text.is_empty() => Err(mismatch(ty, "\"\"")),
        Type::Blob if !text.starts_with("0x") => Err(mismatch(ty, text)),
        Type::Custom(_) if text.starts_with("0x") => Ok(ty.normalize(&Type::Blob.parse(text)?)?.into_owned()),
        _ if is_native(ty) => ty.parse(text),
        _ => from_structure(ty, text),
    }
}

/// Reads a number, `true` or `false`. A number with a point or an exponent is first rounded to a double.
fn from_bare_word(ty: &Type, text: &str) -> Result<Vec<u8>> {
    let is_number = text.starts_with(|c: char| c == '-' || c.is_ascii_digit());
    let is_integer = is_number && !text.contains(['.', 'e', 'E']);
    let text = if text == "-0" { "0" } else { text };
    match ty {
        Type::Boolean if !is_number => ty.parse(text),
        // Cassandra takes a number for a timestamp only if it needs more than 32 bits.
        Type::Timestamp if is_integer && text.parse::<i32>().is_err() => ty.parse(text),
        Type::Counter => Err(mismatch(ty, text)),
        _ if is_integer && ty.is_numeric() => ty.parse(text),
        Type::Double if is_number => ty.parse(text),
        Type::Float if is_number => Ok((number::floating(&Type::Double.parse(text)?) as f32).to_be_bytes().into()),
        Type::Decimal if is_number => ty.parse(&number::format_floating(&Type::Double.parse(text)?)),
        _ => Err(mismatch(ty, text)),
    }
}

fn from_structure(ty: &Type, text: &str) -> Result<Vec<u8>> {
    let array = || first_value::<Vec<&RawValue>>(text);
    let parts = match ty {
        Type::List { element, .. } | Type::Set { element, .. } | Type::Vector { element, .. } => {
            collect_parts(array()?.into_iter().map(|json| nullable(element, json)))
        }
        Type::Map { key, value, .. } => {
            let members: BTreeMap<String, &RawValue> = first_value(text)?;
            collect_parts(members.iter().flat_map(|(k, v)| [from_string(key, k).map(Some), nullable(value, v)]))
        }
        Type::Tuple(types) => {
            let items = array()?;
            ensure!(items.len() == types.len(), "a {ty} takes {} values, not {}", types.len(), items.len());
            collect_parts(types.iter().zip(items).map(|(ty, json)| nullable(ty, json)))
        }
        Type::Udt { definition, .. } => {
            let mut object = Object::parse(text)?;
            let fields = definition.fields.iter().map(|field| Ok(object.take(&field.name, &field.ty)?.flatten()));
            let fields = collect_parts(fields)?;
            object.finish(&definition.name).map(|()| fields)
        }
        _ => Err(mismatch(ty, text)),
    };
    ty.assemble(parts?)
}

fn mismatch(ty: &Type, text: &str) -> Error {
    invalid!("the JSON value {text:.100} cannot be read as type {ty}")
}
