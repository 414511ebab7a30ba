//! Creates the keyspaces in Terrace from Cassandra's own `DESCRIBE`, and lists what cannot be carried over.

use anyhow::{Context, Result, ensure};

use super::connection::{Connection, ServerError, is_transient};
use super::page::{Value, text};
use super::table_spec::{self, TableSpec, literal, quote};

const SYSTEM: [&str; 5] = ["system", "system_auth", "system_distributed", "system_schema", "system_traces"];
/// The options of a table that can name a Java class or an entry of `cassandra.yaml`.
const LOCAL_OPTIONS: [&str; 4] = ["compaction", "compression", "extensions", "memtable"];

/// What there is to copy.
#[derive(Default)]
pub struct Plan {
    /// The name of Cassandra's cluster.
    pub cluster: String,
    pub tables: Vec<TableSpec>,
    /// What is not carried over, apart from tables, each with the reason.
    pub left_out: Vec<String>,
    pub lost_tables: Vec<String>,
}

struct Planner<'a, 'c> {
    from: &'a mut Connection<'c>,
    to: &'a mut Connection<'c>,
    /// Cassandra's major version.
    version: u32,
    plan: Plan,
}

/// Plans the copy of `keyspaces`, or of all but the system's. If `creates`, it also creates what Terrace lacks of them.
pub fn copy<'c>(
    from: &mut Connection<'c>,
    to: &mut Connection<'c>,
    keyspaces: &[String],
    creates: bool,
) -> Result<Plan> {
    let local = "SELECT cluster_name, partitioner, release_version FROM system.local";
    let [cluster, partitioner, version] = first_row(from, local)?;
    ensure!(
        text(&partitioner).ends_with("Murmur3Partitioner"),
        "only a cluster with Murmur3Partitioner can be imported"
    );
    let version = text(&version).split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0);
    ensure!(version >= 3, "only Cassandra 3.0 and later can be imported");

    let mut known = first_column(from, "SELECT keyspace_name FROM system_schema.keyspaces")?;
    known.retain(|name| !SYSTEM.contains(&name.as_str()));
    known.sort();
    // As in CQL, a name is tried in lower case too.
    let find = |name: &String| {
        let found = [name.clone(), name.to_lowercase()].into_iter().find(|name| known.contains(name));
        found.with_context(|| format!("--from has no keyspace {name:?} to import; it has {known:?}"))
    };
    let mut chosen =
        if keyspaces.is_empty() { known.clone() } else { keyspaces.iter().map(find).collect::<Result<_>>()? };
    chosen.sort();
    chosen.dedup();

    let mut planner = Planner { from, to, version, plan: Plan { cluster: text(&cluster), ..Plan::default() } };
    for keyspace in &chosen {
        if creates {
            planner.create(keyspace)?;
        }
        planner.plan_tables(keyspace)?;
    }
    planner.note_roles();
    Ok(planner.plan)
}

impl Planner<'_, '_> {
    fn create(&mut self, keyspace: &str) -> Result<()> {
        if self.version < 4 {
            self.plan
                .left_out
                .push(format!("the schema of {keyspace}: before Cassandra 4.0, create it with cqlsh first"));
            return Ok(());
        }
        for row in self.from.query(&format!("DESCRIBE KEYSPACE {}", quote(keyspace)))? {
            let [_, kind, name, statement] = <&[_; 4]>::try_from(&row[..])?.each_ref().map(text);
            let what =
                if kind == "keyspace" { format!("keyspace {name}") } else { format!("{kind} {keyspace}.{name}") };
            let statement = if_not_exists(&uncommented(&statement), &kind);
            let Some(reason) = self.refusal_of(&statement)? else { continue };
            let (second_try, lost) = match kind.as_str() {
                "keyspace" => (Some(in_one_datacenter(keyspace, &statement)), "the datacenters of"),
                "table" | "materialized_view" => {
                    (Some(without_local_options(&statement)), "the compaction, compression and memtable of")
                }
                _ => (None, ""),
            };
            let is_created = second_try.map(|it| self.refusal_of(&it)).transpose()?.is_some_and(|it| it.is_none());
            let what = if is_created { format!("{lost} {what}") } else { what };
            self.plan.left_out.push(format!("{what}: {reason}"));
        }
        let query =
            format!("SELECT trigger_name FROM system_schema.triggers WHERE keyspace_name = {}", literal(keyspace));
        let triggers = first_column(self.from, &query)?;
        self.plan
            .left_out
            .extend(triggers.iter().map(|name| format!("trigger {name} in {keyspace}: Terrace has none")));
        Ok(())
    }

    /// Runs a statement in Terrace, and returns the reason if it is refused.
    fn refusal_of(&mut self, statement: &str) -> Result<Option<String>> {
        match self.to.query(statement) {
            Err(error) if !is_transient(&error) => error.downcast().map(|refusal: ServerError| Some(refusal.message)),
            outcome => outcome.map(|_| None),
        }
    }

    fn plan_tables(&mut self, keyspace: &str) -> Result<()> {
        let tables = format!("FROM system_schema.tables WHERE keyspace_name = {}", literal(keyspace));
        let user_types = table_spec::user_types(self.from, keyspace)?;
        for table in first_column(self.from, &format!("SELECT table_name {tables}"))? {
            let [source, destination] =
                [&mut *self.from, &mut *self.to].map(|side| table_spec::columns(side, keyspace, &table));
            let (source, destination) = (source?, destination?);
            if let Some((column, _)) = source.iter().find(|&(name, column)| destination.get(name) != Some(column)) {
                let reason = if destination.is_empty() {
                    "has no such table".into()
                } else {
                    format!("has another column {column}")
                };
                self.plan.lost_tables.push(format!("the rows of {keyspace}.{table}: Terrace {reason}"));
                continue;
            }
            let [id] = first_row(self.to, &format!("SELECT id {tables} AND table_name = {}", literal(&table)))?;
            let id = uuid::Uuid::from_slice(&id.unwrap_or_default())?.to_string();
            let spec = TableSpec::new((keyspace, &table, id), &source, &user_types, self.version >= 5)?;
            if !spec.has_counters() && spec.fields.iter().any(|field| !field.has_times) {
                let what = format!("the write times and TTLs in the collections and user types of {}", spec.name);
                self.plan.left_out.push(format!("{what}: Cassandra shows them only from 5.0 on"));
            }
            if spec.fields.iter().all(|field| field.is_static) && !spec.has_counters() {
                let what = format!("the write times and TTLs of the rows of {}", spec.name);
                self.plan.left_out.push(format!("{what}: CQL shows none for a row that has only its key"));
            }
            self.plan.tables.push(spec);
        }
        Ok(())
    }

    /// Lists the source's roles as not carried over. If the import's role may not read them, nothing is listed.
    fn note_roles(&mut self) {
        let mut roles = first_column(self.from, "SELECT role FROM system_auth.roles").unwrap_or_default();
        roles.retain(|role| role != "cassandra");
        if !roles.is_empty() {
            self.plan.left_out.push(format!("the roles {roles:?} and their permissions: they are in no keyspace"));
        }
    }
}

fn first_row<const N: usize>(connection: &mut Connection<'_>, query: &str) -> Result<[Value; N]> {
    let row = connection.query(query)?.into_iter().next().and_then(|row| row.try_into().ok());
    row.with_context(|| format!("no answer to {query}"))
}

fn first_column(connection: &mut Connection<'_>, query: &str) -> Result<Vec<String>> {
    Ok(connection.query(query)?.iter().flat_map(|row| row.first().map(text)).collect())
}

/// `DESCRIBE` shows a compact table in a comment, and orders it by a hidden column if it has no clustering column.
fn uncommented(statement: &str) -> String {
    let commented = statement.strip_prefix("/*").and_then(|rest| rest.strip_suffix("*/"));
    let Some((_, rest)) = commented.and_then(|text| text.split_once("\nCREATE TABLE ")) else {
        return statement.into();
    };
    let has_column = |name: &str| rest.contains(&format!("\n    {name} "));
    let is_hidden_order = |line: &&str| {
        let name = line.strip_prefix("    AND CLUSTERING ORDER BY (").and_then(|it| it.strip_suffix(" ASC)"));
        name.is_some_and(|name| name.starts_with("column") && !name.contains(',') && !has_column(name))
    };
    format!("CREATE TABLE {}", rest.lines().filter(|line| !is_hidden_order(line)).collect::<Vec<_>>().join("\n"))
}

fn if_not_exists(statement: &str, kind: &str) -> String {
    let keyword = format!(" {} ", kind.to_uppercase().replace('_', " "));
    match statement.split_once(&keyword) {
        Some((create, rest)) if !rest.starts_with("IF NOT EXISTS ") => format!("{create}{keyword}IF NOT EXISTS {rest}"),
        _ => statement.to_owned(),
    }
}

/// The keyspace with the largest of its replication factors, in whichever datacenter Terrace is.
fn in_one_datacenter(keyspace: &str, statement: &str) -> String {
    let factors = statement.split(": '").filter_map(|value| value.split(['\'', '/']).next()?.parse().ok());
    let replication =
        format!("'class': 'NetworkTopologyStrategy', 'replication_factor': {}", factors.max().unwrap_or(1_u32));
    format!("CREATE KEYSPACE IF NOT EXISTS {} WITH replication = {{{replication}}}", quote(keyspace))
}

/// Removes [`LOCAL_OPTIONS`] from a statement. `DESCRIBE` gives each option a line; a line inside quotes is kept.
fn without_local_options(statement: &str) -> String {
    let mut quote = None;
    let lines = statement.lines().filter(|line| {
        let is_option = quote.is_none() && LOCAL_OPTIONS.iter().any(|it| line.starts_with(&format!("    AND {it} = ")));
        for mark in line.matches(['\'', '"']) {
            quote = if quote == Some(mark) { None } else { quote.or(Some(mark)) };
        }
        !is_option
    });
    lines.collect::<Vec<_>>().join("\n")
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
        let index = if_not_exists("CREATE CUSTOM INDEX i ON k.t (\" INDEX \")", "index");
        assert_eq!(index, "CREATE CUSTOM INDEX IF NOT EXISTS i ON k.t (\" INDEX \")");
    }
}
