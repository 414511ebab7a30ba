//! Conversions between types: `CAST`, to and from `blob`, and to and from JSON.

use super::builtins::Builtins;
use super::function::native_name;
use super::numeric::Number;
use super::resolve::Generic;
use super::{Function, time};
use crate::syntax::ast::{NativeType, QualifiedName};
use crate::types::{NATIVE_TYPES, Type, json};
use crate::{Result, invalid};

/// The function behind `CAST(... AS ty)`.
pub fn cast_name(ty: NativeType) -> QualifiedName {
    native_name(format!("cast_as_{}", ty.name()))
}

pub(super) fn add_to(builtins: &mut Builtins) {
    for (from, _, _) in &NATIVE_TYPES {
        for function in NATIVE_TYPES.iter().filter_map(|(to, _, _)| cast(from, to)) {
            let to = function.returns().to_string();
            builtins.add(function.clone().renamed(format!("castAs{}{}", to[..1].to_uppercase(), &to[1..])));
            builtins.add(function);
        }
    }
    let names = NATIVE_TYPES.into_iter().map(|(ty, name, _)| (ty, name)).chain([(Type::Text, "varchar")]);
    for (ty, name) in names.filter(|(ty, _)| *ty != Type::Blob) {
        builtins.add_with_old_name(reinterpret(&format!("{name}_as_blob"), ty.clone(), Type::Blob));
        builtins.add_with_old_name(reinterpret(&format!("blob_as_{name}"), Type::Blob, ty));
    }
}

fn cast(from: &Type, to: &Type) -> Option<Function> {
    use Type::*;
    let (name, parameters) = (format!("cast_as_{to}"), [from.clone()]);
    Some(match (from, to) {
        _ if from == to => return None,
        (Blob | Duration | Text, _) | (_, Counter) => return None,
        (_, Ascii | Text) => {
            Function::strict(&name, &parameters, to.clone(), |f, value| Ok(f.parameters()[0].to_text(value[0])))
        }
        (TimeUuid | Timestamp | Date, Timestamp | Date) => time::conversion(&name, from.clone(), to.clone()),
        _ if from.is_numeric() && to.is_numeric() => Function::strict(&name, &parameters, to.clone(), |f, value| {
            Number::read(&f.parameters()[0], value[0]).write(f.returns()).map_err(|why| f.failure(why))
        }),
        _ => return None,
    })
}

/// A function that gives the same bytes another type.
fn reinterpret(name: &str, from: Type, to: Type) -> Function {
    Function::scalar(name, &[from], to, |call| {
        let Some(value) = call.arguments[0] else { return Ok(None) };
        call.function.returns().validate(value).map_err(|error| invalid!("in {}: {error}", call.function.name()))?;
        Ok(Some(value.to_vec()))
    })
}

pub(super) fn to_json(call: &Generic<'_>) -> Result<Function> {
    Ok(Function::scalar(call.name, &[call.only_type()?], Type::Text, |call| {
        let mut text = String::new();
        call.function.parameters()[0].write_json(call.argument(0), &mut text)?;
        Ok(Some(text.into()))
    }))
}

pub(super) fn from_json(call: &Generic<'_>) -> Result<Function> {
    let returns = call.expected.ok_or_else(|| {
        invalid!("{} takes its type from the column that receives it, so it cannot be selected", call.name)
    })?;
    Ok(Function::scalar(call.name, &[Type::Text], returns.clone(), |call| {
        let Some(document) = call.argument(0) else { return Ok(None) };
        json::parse_document(call.function.returns(), &String::from_utf8_lossy(document))
            .map_err(|error| call.function.failure(error))
    }))
}
