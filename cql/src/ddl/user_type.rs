//! `CREATE TYPE`, `ALTER TYPE` and `DROP TYPE`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::rules::{absent, check_name, present};
use crate::schema::{Keyspace, check_size, mentions};
use crate::syntax::ast::{AlterType, NativeType, TypeName};
use crate::types::{Field, Type, UserType};
use crate::{Result, ensure, invalid};

pub(super) fn create(keyspace: &mut Keyspace, name: &str, fields: &[(String, TypeName)], guarded: bool) -> Result<()> {
    if keyspace.types.contains_key(name) {
        return present("type", name, guarded);
    }
    check_name(name)?;
    let fields = fields.iter().map(|(name, ty)| build_field(keyspace, name, ty)).collect::<Result<_>>()?;
    let definition = Arc::new(UserType { keyspace: keyspace.name.clone(), name: name.to_owned(), fields });
    check_distinct(&definition)?;
    check_size(&Type::udt(definition.clone()))?;
    keyspace.types.insert(name.to_owned(), definition);
    Ok(())
}

pub(super) fn alter(keyspace: &mut Keyspace, name: &str, how: &AlterType, guarded: bool) -> Result<()> {
    let Some(before) = keyspace.types.get(name) else { return absent("type", name, guarded) };
    let mut definition = UserType::clone(before);
    match how {
        AlterType::Add(field, ty, guarded) if before.position(field).is_some() => {
            check_field_type(ty)?;
            present("field", field, *guarded)?;
        }
        AlterType::Add(field, ty, _) => {
            let field = build_field(keyspace, field, ty)?;
            ensure!(!mentions(&field.ty, name), "the type {name} cannot contain itself, as it would in {}", field.ty);
            let in_key = keyspace.tables.values().find(|t| t.partition_key().iter().any(|c| mentions(&c.ty, name)));
            if let Some(table) = in_key {
                return Err(invalid!("the type {name} is in the partition key of {}, so it cannot grow", table.name));
            }
            definition.fields.push(field);
        }
        AlterType::Rename(renames, guarded) => {
            let positions: HashMap<_, usize> = before.fields.iter().map(|field| &field.name).zip(0..).collect();
            for (old, new) in renames {
                check_name(new)?;
                match positions.get(old) {
                    Some(&position) => definition.fields[position].name.clone_from(new),
                    None => absent("field", old, *guarded)?,
                }
            }
            check_distinct(&definition)?;
        }
        AlterType::ChangeType(field) => {
            return Err(invalid!("the type of a field cannot be changed; add a new field in place of {field}"));
        }
    }
    if definition == **before { Ok(()) } else { keyspace.redefine_type(definition) }
}

pub(super) fn drop(keyspace: &mut Keyspace, name: &str, guarded: bool) -> Result<()> {
    if keyspace.types.remove(name).is_none() {
        return absent("type", name, guarded);
    }
    if let Some(user) = keyspace.types_using(name).next() {
        return Err(invalid!("the type {name} is still used by the type {}; drop that first", user.name));
    }
    if let Some(user) = keyspace.tables_using(name).next() {
        return Err(invalid!("the type {name} is still used by the table {}; drop that first", user.name));
    }
    Ok(())
}

fn build_field(keyspace: &Keyspace, name: &str, ty: &TypeName) -> Result<Field> {
    check_name(name)?;
    check_field_type(ty)?;
    Ok(Field { name: name.to_owned(), ty: keyspace.resolve_type(ty)? })
}

fn check_field_type(ty: &TypeName) -> Result<()> {
    ensure!(*ty != TypeName::Native(NativeType::Counter), "a counter cannot be a field of a user type");
    ensure!(!matches!(ty, TypeName::User(_)), "a user type inside another must be frozen: write frozen<{ty}>");
    Ok(())
}

fn check_distinct(definition: &UserType) -> Result<()> {
    let mut seen = HashSet::new();
    match definition.fields.iter().find(|field| !seen.insert(&field.name)) {
        Some(twin) => Err(invalid!("the type {} would have two fields named {}", definition.name, twin.name)),
        None => Ok(()),
    }
}
