//! The rules that statements on different objects share: on names, and on what must exist.

use crate::keys::MAX_KEY_LENGTH;
use crate::schema::Keyspace;
use crate::{Result, ensure, invalid, misconfigured};

pub(super) const MAX_KEYSPACE_NAME: usize = 48;
/// Cassandra's limit, which comes from the length of a file's name.
const MAX_TABLE_NAME: usize = 222;
/// Together with its table's name, a name must fit in a clustering key of `system_schema`.
const MAX_NAME: usize = MAX_KEY_LENGTH - MAX_TABLE_NAME;

/// Whether `name` has only ASCII letters, digits and underscores, and from one to `limit` of them.
pub(super) fn is_plain_name(name: &str, limit: usize) -> bool {
    (1..=limit).contains(&name.len()) && name.chars().all(is_plain)
}

pub(super) fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

pub(super) fn check_keyspace_name(name: &str) -> Result<()> {
    ensure!(
        is_plain_name(name, MAX_KEYSPACE_NAME),
        "a keyspace's name has up to {MAX_KEYSPACE_NAME} letters, digits and underscores, unlike \"{name:.300}\""
    );
    Ok(())
}

pub(super) fn check_table_name(name: &str) -> Result<()> {
    check_plain_name("a table", name, MAX_TABLE_NAME)
}

pub(super) fn check_index_name(name: &str) -> Result<()> {
    check_plain_name("an index", name, MAX_NAME)
}

fn check_plain_name(owner: &str, name: &str, limit: usize) -> Result<()> {
    if !is_plain_name(name, limit) {
        return Err(misconfigured!(
            "{owner}'s name has up to {limit} letters, digits and underscores, unlike \"{name:.300}\""
        ));
    }
    Ok(())
}

/// Checks the name of a column, a type or a field, which may have any characters.
pub(super) fn check_name(name: &str) -> Result<()> {
    ensure!(name.len() <= MAX_NAME, "the name that starts with \"{name:.40}\" is over the limit of {MAX_NAME} bytes");
    Ok(())
}

/// The keyspace of a draft, which must exist.
pub(super) fn existing<'a>(keyspace: &'a mut Option<Keyspace>, name: &str) -> Result<&'a mut Keyspace> {
    keyspace.as_mut().ok_or_else(|| invalid!("Keyspace '{name}' doesn't exist; DESCRIBE KEYSPACES lists those that do"))
}

/// The result of altering or dropping what does not exist: nothing with `IF EXISTS`, and otherwise an error.
pub(super) fn absent<T: Default>(kind: &str, name: &str, guarded: bool) -> Result<T> {
    ensure!(guarded, "the {kind} '{name}' doesn't exist; add IF EXISTS if that is all right");
    Ok(T::default())
}

/// The result of creating or adding what exists: nothing with `IF NOT EXISTS`, and otherwise an error.
pub(super) fn present(kind: &str, name: &str, guarded: bool) -> Result<()> {
    ensure!(guarded, "the {kind} '{name}' already exists; add IF NOT EXISTS to keep it");
    Ok(())
}
