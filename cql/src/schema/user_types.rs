//! User-defined types inside other types.
//!
//! A type carries the definitions of the user-defined types in it, so that values are read without a
//! lookup. The price is paid here: when a definition changes, all that uses it is rebuilt.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Keyspace, Table, check_size, check_table_size};
use crate::Result;
use crate::types::{Type, UserType};

impl Keyspace {
    /// The keyspace's user-defined types by name, but each after those that it uses.
    pub fn sorted_types(&self) -> Vec<&Arc<UserType>> {
        fn visit<'a>(definition: &'a Arc<UserType>, seen: &mut HashSet<&'a str>, sorted: &mut Vec<&'a Arc<UserType>>) {
            if !seen.insert(&definition.name) {
                return;
            }
            let mut pending: Vec<&Type> = definition.fields.iter().rev().map(|field| &field.ty).collect();
            while let Some(ty) = pending.pop() {
                match ty {
                    Type::Udt { definition, .. } => visit(definition, seen, sorted),
                    other => pending.extend(other.children().into_iter().rev()),
                }
            }
            sorted.push(definition);
        }
        let (mut seen, mut sorted) = (HashSet::new(), Vec::new());
        self.types.values().for_each(|definition| visit(definition, &mut seen, &mut sorted));
        sorted
    }

    /// The types that have the one with this name in them, at any depth; each after those that it uses.
    pub(crate) fn types_using(&self, name: &str) -> impl Iterator<Item = &Arc<UserType>> {
        self.sorted_types().into_iter().filter(move |user| user.fields.iter().any(|field| mentions(&field.ty, name)))
    }

    /// The tables that have the type with this name in a column, at any depth.
    pub(crate) fn tables_using(&self, name: &str) -> impl Iterator<Item = &Arc<Table>> {
        self.tables.values().filter(move |table| table.columns().iter().any(|column| mentions(&column.ty, name)))
    }

    /// Gives a type a new definition, in every type and column that uses it.
    pub(crate) fn redefine_type(&mut self, definition: UserType) -> Result<()> {
        let name = definition.name.clone();
        let users = self.types_using(&name);
        let definitions: Vec<UserType> = [definition].into_iter().chain(users.map(|user| (**user).clone())).collect();
        for mut definition in definitions {
            definition.fields.iter_mut().for_each(|field| field.ty = self.with_current_definitions(&field.ty));
            let definition = Arc::new(definition);
            check_size(&Type::udt(definition.clone()))?;
            self.types.insert(definition.name.clone(), definition);
        }
        for mut table in self.tables_using(&name).map(|table| Table::clone(table)).collect::<Vec<_>>() {
            table.is_altered = true;
            table.edit_columns(|columns| {
                columns.iter_mut().try_for_each(|column| {
                    column.ty = self.with_current_definitions(&column.ty);
                    check_size(&column.ty)
                })
            })?;
            check_table_size(&table)?;
            self.put_table(table);
        }
        Ok(())
    }

    fn with_current_definitions(&self, ty: &Type) -> Type {
        replace_user_types(ty, &|old, frozen| Type::Udt { definition: self.types[&old.name].clone(), frozen })
    }
}

/// Whether the user-defined type with this name is in `ty`, at any depth.
pub(crate) fn mentions(ty: &Type, name: &str) -> bool {
    ty.contains(&|ty| matches!(ty, Type::Udt { definition, .. } if definition.name == name))
}

/// `ty` with tuples for its user-defined types. It then no longer depends on them, and has the same values.
pub(crate) fn expand_user_types(ty: &Type) -> Type {
    replace_user_types(ty, &|definition, _| Type::tuple(definition.fields.iter().map(|f| expand_user_types(&f.ty))))
}

/// `ty` with its outermost user-defined types replaced. `replace` is also told whether each is frozen.
fn replace_user_types(ty: &Type, replace: &dyn Fn(&UserType, bool) -> Type) -> Type {
    let inner = |ty: &Type| Arc::new(replace_user_types(ty, replace));
    match ty {
        Type::Udt { definition, frozen } => replace(definition, *frozen),
        Type::List { element, frozen } => Type::List { element: inner(element), frozen: *frozen },
        Type::Set { element, frozen } => Type::Set { element: inner(element), frozen: *frozen },
        Type::Map { key, value, frozen } => Type::Map { key: inner(key), value: inner(value), frozen: *frozen },
        Type::Vector { element, dimension } => Type::Vector { element: inner(element), dimension: *dimension },
        Type::Tuple(components) => Type::tuple(components.iter().map(|ty| replace_user_types(ty, replace))),
        native => native.clone(),
    }
}
