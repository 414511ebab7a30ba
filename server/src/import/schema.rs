//! Creates Cassandra's keyspaces in Terrace, and lists what cannot be carried over.

use anyhow::{Context, Result, ensure};

use super::connection::Connection;
use super::definitions::{self, Definition, field};
use super::page::text;
use super::quoting::{quote, split_outside_quotes};
use super::selection::Selection;

/// The options of a table that can name a Java class or an entry of `cassandra.yaml`.
const LOCAL_OPTIONS: [&str; 4] = ["compaction", "compression", "extensions", "memtable"];

/// A live Cassandra, and what is to be imported of it.
pub struct Survey {
    pub cluster: String,
    /// Cassandra's major version.
    pub version: u32,
    pub selection: Selection,
    pub keyspaces: Vec<String>,
}

/// Runs a statement in Terrace, and returns the reason if it is refused.
pub type Create<'a> = &'a mut dyn FnMut(&Definition, &str) -> Result<Option<String>>;

impl Survey {
    pub fn take(from: &mut Connection<'_>, selection: &Selection) -> Result<Self> {
        let local = "SELECT cluster_name, partitioner FROM system.local";
        let [cluster, partitioner] = from.texts(local)?.pop().context("--from does not say what it is")?;
        ensure!(partitioner.ends_with("Murmur3Partitioner"), "only a cluster with Murmur3Partitioner can be imported");
        let version = major_version(from)?;
        ensure!(version >= 3, "only Cassandra 3.0 and later can be imported");

        let mut keyspaces: Vec<_> =
            from.query("SELECT keyspace_name FROM system_schema.keyspaces")?.concat().iter().map(text).collect();
        let tables = from.texts("SELECT keyspace_name, table_name FROM system_schema.tables")?;
        let tables = tables.into_iter().map(|[keyspace, table]| (keyspace, Some(table)));
        let selection = selection
            .resolve("--from", &Vec::from_iter(keyspaces.iter().map(|it| (it.clone(), None)).chain(tables)))?;
        keyspaces.retain(|keyspace| selection.has_keyspace(keyspace));
        keyspaces.sort();
        Ok(Self { cluster, version, selection, keyspaces })
    }

    /// Creates what Terrace lacks of a keyspace. Returns what is not carried over, each with the reason.
    pub fn create(&self, from: &mut Connection<'_>, keyspace: &str, create: Create<'_>) -> Result<Vec<String>> {
        let (is_selected, mut left_out) = (|table: &str| self.selection.has_table(keyspace, table), Vec::new());
        for definition in definitions::of_keyspace(from, keyspace, self.version)? {
            let Definition { kind, name, table, statement } = &definition;
            if !table.as_deref().is_none_or(is_selected) {
                continue;
            }
            let Some(reason) = create(&definition, statement)? else { continue };
            let (second_try, lost) = match kind.as_str() {
                "keyspace" => (Some(in_one_datacenter(keyspace, statement)), "the datacenters of"),
                "table" | "materialized_view" => {
                    (Some(without_local_options(statement)), "the compaction, compression and memtable of")
                }
                _ => (None, ""),
            };
            let what =
                if kind == "keyspace" { format!("keyspace {name}") } else { format!("{kind} {keyspace}.{name}") };
            let is_created = second_try.map(|it| create(&definition, &it)).transpose()?.is_some_and(|it| it.is_none());
            left_out.push(if is_created { format!("{lost} {what}: {reason}") } else { format!("{what}: {reason}") });
        }
        for trigger in
            definitions::rows(from, "triggers", keyspace)?.iter().filter(|it| is_selected(field(it, "table_name")))
        {
            left_out.push(format!("trigger {} in {keyspace}: Terrace has none", field(trigger, "trigger_name")));
        }
        Ok(left_out)
    }
}

/// The release of Cassandra that a server is, or stands in for.
pub fn major_version(server: &mut Connection<'_>) -> Result<u32> {
    let [version] = server.texts("SELECT release_version FROM system.local")?.pop().unwrap_or_default();
    Ok(version.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0))
}

/// The keyspace with the largest of its replication factors, in whichever datacenter Terrace is.
fn in_one_datacenter(keyspace: &str, statement: &str) -> String {
    let factors = statement.split(": '").filter_map(|value| value.split(['\'', '/']).next()?.parse().ok());
    keyspace_with_copies(keyspace, factors.max().unwrap_or(1))
}

pub fn keyspace_with_copies(keyspace: &str, copies: usize) -> String {
    let replication = format!("'class': 'NetworkTopologyStrategy', 'replication_factor': {copies}");
    format!("CREATE KEYSPACE IF NOT EXISTS {} WITH replication = {{{replication}}}", quote(keyspace))
}

/// Removes [`LOCAL_OPTIONS`] from a statement that gives each option a line.
pub fn without_local_options(statement: &str) -> String {
    let is_local = |line: &str| LOCAL_OPTIONS.iter().any(|it| line.trim_start().starts_with(&format!("AND {it} = ")));
    split_outside_quotes(statement, '\n').filter(|line| !is_local(line)).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_try_keeps_all_that_it_can() {
        let keyspace =
            "CREATE KEYSPACE \"K\" WITH replication = {'class': 'NetworkTopologyStrategy', '9': '2', 'b': '5/1'}";
        assert!(
            in_one_datacenter("K", keyspace)
                .ends_with("\"K\" WITH replication = {'class': 'NetworkTopologyStrategy', 'replication_factor': 5}")
        );

        let kept = "CREATE TABLE k.t (\n    \"it's\" int PRIMARY KEY\n) WITH comment = 'a\n    AND memtable = b'\n";
        let table = format!("{kept}    AND compaction = {{'class': 'org.example.Own'}}\n    AND gc_grace_seconds = 1;");
        assert_eq!(without_local_options(&table), format!("{kept}    AND gc_grace_seconds = 1;"));
    }
}
