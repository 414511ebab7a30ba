//! `terrace import --check`: runs a live cluster's schema in an engine in memory, and reports what it refuses or warns of.

use std::io::{Write, stdout};
use std::sync::Arc;

use anyhow::{Result, ensure};
use terrace_cql::types::Type;
use terrace_cql::{Engine, NodeInfo, Options, Session};
use terrace_storage::Database;

use super::connection::Connection;
use super::definitions::{self, Definition, field};
use super::endpoint::Endpoint;
use super::over_cql::limits_of;
use super::print_list;
use super::schema::Survey;
use super::selection::Selection;

/// Fails if something would not be carried over.
pub fn run(source: &Endpoint, selection: &Selection) -> Result<()> {
    let from = &mut Connection::open(source)?;
    let (survey, runtime) =
        (Survey::take(from, selection)?, tokio::runtime::Builder::new_current_thread().enable_time().build()?);
    let [datacenter] = from.texts("SELECT data_center FROM system.local")?.pop().unwrap_or_default();
    let node = NodeInfo { datacenter, ..NodeInfo::default() };
    let engine = runtime.block_on(Engine::open(Arc::new(Database::in_memory()?), node))?;
    let nowhere = ([127, 0, 0, 1], 0).into();
    let (session, mut refused, mut otherwise, mut over_cql) = (Session::new(nowhere, nowhere), vec![], vec![], vec![]);
    let mut count = 0;
    for keyspace in &survey.keyspaces {
        let mut create = |Definition { kind, name, .. }: &Definition, statement: &str| {
            let outcome = runtime.block_on(engine.query(&session, statement, &Options::default()));
            // The warnings about a keyspace are that this engine is one node.
            let warnings = outcome.iter().flat_map(|response| &response.warnings).filter(|_| kind != "keyspace");
            otherwise.extend(warnings.map(|warning| format!("{kind} {keyspace}.{name}: {warning}")));
            Ok(outcome.err().map(|error| error.to_string()))
        };
        refused.extend(survey.create(from, keyspace, &mut create)?);
        for table in definitions::rows(from, "tables", keyspace)? {
            let name = field(&table, "table_name");
            if survey.selection.has_table(keyspace, name) {
                count += 1;
                over_cql.extend(limits_of(from, &survey, keyspace, name)?);
            }
        }
    }
    let schema = engine.schema().current();
    for table in schema.tables().filter(|table| survey.selection.has_keyspace(&table.keyspace) && !table.is_virtual) {
        let has_lists = table.columns().iter().any(|it| it.ty.is_multi_cell() && matches!(it.ty, Type::List { .. }));
        for (applies, what) in [(table.is_counter(), "counters"), (has_lists && table.view().is_none(), "lists")] {
            let name = format!("{}.{}", table.keyspace, table.name);
            otherwise.extend(applies.then(|| {
                format!("table {name}: its {what} come out wrong if a proxy writes to both sides while files load")
            }));
        }
    }
    writeln!(
        stdout(),
        "Checked {count} tables in {} keyspaces of Cassandra {}.",
        survey.keyspaces.len(),
        survey.version
    )?;
    print_list("Will not work", &refused)?;
    print_list("Will behave otherwise", &otherwise)?;
    print_list("Lost over CQL, and not with --sstables", &over_cql)?;
    ensure!(refused.is_empty(), "some of the schema will not work in Terrace");
    Ok(())
}
