//! The system keyspaces and their tables, built from `tables.cql`.

use std::collections::BTreeMap;

use md5::{Digest, Md5};
use terrace_storage::TableId;

use crate::ddl::{STRATEGY_PACKAGE, build_table};
use crate::schema::{Keyspace, KeyspaceKind, OptionMap};
use crate::syntax::ast::{Change, Statement};
use crate::syntax::parse;
use crate::{Error, Result};

const TABLES: &str = include_str!("tables.cql");

/// Each keyspace, with the replication factor that Cassandra gives it if it is replicated.
const KEYSPACES: [(&str, KeyspaceKind, &str); 7] = [
    ("system", KeyspaceKind::Local, ""),
    ("system_auth", KeyspaceKind::Replicated, "1"),
    ("system_distributed", KeyspaceKind::Replicated, "3"),
    ("system_schema", KeyspaceKind::Local, ""),
    ("system_traces", KeyspaceKind::Replicated, "2"),
    ("system_views", KeyspaceKind::Virtual, ""),
    ("system_virtual_schema", KeyspaceKind::Virtual, ""),
];

/// The system keyspaces by name.
pub(crate) fn keyspaces() -> Result<BTreeMap<String, Keyspace>> {
    let keyspaces =
        KEYSPACES.map(|(name, kind, factor)| (name.into(), Keyspace::new(name, kind, replication(kind, factor))));
    let mut keyspaces = BTreeMap::<String, _>::from(keyspaces);
    // Stored tables count up from 1, so these ids are never theirs.
    for (text, id) in TABLES.split_terminator(";\n").zip((0..=u64::MAX).rev()) {
        let misplaced = || Error::Server(format!("this does not create a system table: {text}"));
        let Statement::Ddl(ddl) = parse(text)?.statement else { return Err(misplaced()) };
        let Change::CreateTable(create) = ddl.change else { return Err(misplaced()) };
        let keyspace = create.name.keyspace.as_ref().and_then(|name| keyspaces.get_mut(name)).ok_or_else(misplaced)?;
        let mut table = build_table(keyspace, TableId(id), &create)?;
        table.is_virtual = true;
        // As in Cassandra, so that tools which know these ids find them.
        let digest = Md5::digest(format!("{}{}", table.keyspace, table.name));
        table.uuid = uuid::Builder::from_md5_bytes(digest.into()).into_uuid();
        keyspace.put_table(table);
    }
    Ok(keyspaces)
}

fn replication(kind: KeyspaceKind, factor: &str) -> OptionMap {
    let class = |name| ("class".to_owned(), format!("{STRATEGY_PACKAGE}{name}"));
    match kind {
        KeyspaceKind::Replicated => [class("SimpleStrategy"), ("replication_factor".into(), factor.into())].into(),
        _ => [class("LocalStrategy")].into(),
    }
}
