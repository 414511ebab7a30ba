//! From a type as it was written to a [`Type`], with the rules on what may nest in what.
//!
//! User-defined types can double a type's size with each statement, and all code that walks a type or
//! a value recurses. So a type is refused here if, spelled out in full, it is too deep or too large.

use super::type_of_class;
use super::{Keyspace, Schema, check_size};
use crate::syntax::ast::{NativeType, QualifiedName, TypeName};
use crate::types::{CustomType, Type};
use crate::{Error, Result, ensure, invalid, misconfigured};

/// The most elements that a vector may have.
const MAX_DIMENSION: i32 = 1 << 24;

impl Schema {
    /// The type that `name` stands for in a statement on `keyspace`.
    pub fn resolve_type(&self, keyspace: &str, name: &TypeName) -> Result<Type> {
        self.keyspace(keyspace)?.resolve_type(name)
    }
}

impl Keyspace {
    /// The type that `name` stands for in this keyspace.
    pub fn resolve_type(&self, name: &TypeName) -> Result<Type> {
        let ty = self.resolve(name, false)?;
        check_size(&ty)?;
        Ok(ty)
    }

    /// `frozen` says that `name` is inside something frozen.
    fn resolve(&self, name: &TypeName, frozen: bool) -> Result<Type> {
        let ty = match name {
            TypeName::Native(native) => {
                Type::native(native.name()).expect("the grammar's native types all have a Type")
            }
            TypeName::Custom(class) => {
                let unknown =
                    || Error::Syntax(format!("'{class}' is not the class of a CQL type; write a type's name"));
                let ty = match CustomType::of_class(class) {
                    Some(custom) => Type::Custom(custom.into()),
                    None => self.resolve(&type_of_class(class).ok_or_else(unknown)?, frozen)?,
                };
                if ty == Type::Counter {
                    return Err(misconfigured!("a counter cannot be given by its class; write counter"));
                }
                ty
            }
            TypeName::List(element) => Type::list(self.element(element, frozen)?),
            TypeName::Set(element) => Type::set(self.key(element, frozen)?),
            TypeName::Map(key, value) => Type::map(self.key(key, frozen)?, self.element(value, frozen)?),
            TypeName::Tuple(components) => {
                Type::tuple(components.iter().map(|name| self.element(name, true)).collect::<Result<Vec<_>>>()?)
            }
            TypeName::Vector(element, dimension) => {
                ensure!(**element != TypeName::Native(NativeType::Counter), "a counter cannot be inside a vector");
                ensure!(
                    (1..=MAX_DIMENSION).contains(dimension),
                    "a vector has from 1 to {MAX_DIMENSION} dimensions, not {dimension}"
                );
                Type::vector(self.resolve(element, false)?, dimension.unsigned_abs() as usize)
            }
            TypeName::Frozen(inner) => self.resolve(inner, true)?,
            TypeName::User(name) => self.user_type(name)?,
        };
        Ok(if frozen { ty.freeze() } else { ty })
    }

    fn element(&self, name: &TypeName, frozen: bool) -> Result<Type> {
        let ty = self.resolve(name, frozen)?;
        ensure!(!ty.is_multi_cell(), "a type inside a collection must be frozen: write frozen<{ty}>");
        ensure!(ty != Type::Counter, "a counter cannot be inside a collection or a tuple");
        Ok(ty)
    }

    fn key(&self, name: &TypeName, frozen: bool) -> Result<Type> {
        let ty = self.element(name, frozen)?;
        ensure!(ty != Type::Duration, "durations have no order, so they cannot be set elements or map keys");
        Ok(ty)
    }

    fn user_type(&self, name: &QualifiedName) -> Result<Type> {
        ensure!(
            name.keyspace.as_ref().is_none_or(|keyspace| *keyspace == self.name),
            "the type {name} cannot be used in keyspace {}: create it there too",
            self.name
        );
        let definition = self.types.get(&name.name);
        definition.cloned().map(Type::udt).ok_or_else(|| invalid!("Unknown type {}.{}", self.name, name.name))
    }
}
