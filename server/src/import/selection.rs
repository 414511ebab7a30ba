//! The keyspaces and tables that the command line names.

use anyhow::{Result, ensure};

const SYSTEM: [&str; 5] = ["system", "system_auth", "system_distributed", "system_schema", "system_traces"];

/// Each keyspace, perhaps with one of its tables. With none, all but the system's are meant.
pub struct Selection(Vec<(String, Option<String>)>);

impl Selection {
    pub fn new(names: &[String]) -> Self {
        let split = |name: &String| match name.split_once('.') {
            Some((keyspace, table)) => (keyspace.to_owned(), Some(table.to_owned())),
            None => (name.clone(), None),
        };
        Self(names.iter().map(split).collect())
    }

    /// As in CQL, a name that is not `known` is tried in lower case. Fails if that is not known either. `owner` has the known.
    pub fn resolve(&self, owner: &str, known: &[(String, Option<String>)]) -> Result<Self> {
        let known: Vec<_> = known.iter().filter(|(keyspace, _)| !SYSTEM.contains(&keyspace.as_str())).collect();
        let spell = |name: &String, is_known: &dyn Fn(&String) -> bool| {
            if is_known(name) { name.clone() } else { name.to_lowercase() }
        };
        let resolve = |(written, table): &(String, Option<String>)| {
            let keyspace = spell(written, &|name| known.iter().any(|it| it.0 == *name));
            let mut keyspaces: Vec<_> = known.iter().map(|it| &it.0).collect();
            keyspaces.sort();
            keyspaces.dedup();
            ensure!(
                keyspaces.contains(&&keyspace),
                "{owner} has no keyspace {written:?} to import; it has {keyspaces:?}"
            );
            let has_table = |name: &String| known.iter().any(|it| it.0 == keyspace && it.1.as_ref() == Some(name));
            let table = table.as_ref().map(|table| spell(table, &has_table));
            ensure!(
                table.as_ref().is_none_or(has_table),
                "{owner} has no table {keyspace}.{}",
                table.unwrap_or_default()
            );
            Ok((keyspace, table))
        };
        self.0.iter().map(resolve).collect::<Result<_>>().map(Self)
    }

    pub fn has_keyspace(&self, keyspace: &str) -> bool {
        !SYSTEM.contains(&keyspace) && (self.0.is_empty() || self.0.iter().any(|it| it.0 == keyspace))
    }

    pub fn has_table(&self, keyspace: &str, table: &str) -> bool {
        let names_it =
            |it: &(String, Option<String>)| it.0 == keyspace && it.1.as_ref().is_none_or(|name| name == table);
        self.has_keyspace(keyspace) && (self.0.is_empty() || self.0.iter().any(names_it))
    }
}
