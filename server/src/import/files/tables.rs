//! Creates the tables that files have been found for, and decides which files each is to be given.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::{Context, Result, ensure};
use terrace_cql::schema::Schema;
use terrace_cql::syntax::ast::{Change as Ddl, QualifiedName};
use terrace_import::Target;
use terrace_import::wire::{Request, TableName, TableRef};
use terrace_storage::{Change, Command, Timestamp};
use uuid::Uuid;

use super::discovery::{Found, FoundFile, FoundTable};
use super::state::{State, TableState};
use super::{script, server};
use crate::import::connection::{Connection, refusal};
use crate::import::endpoint::Endpoint;
use crate::import::page::{number, text};
use crate::import::quoting::{literal, quote};
use crate::import::schema::{Survey, keyspace_with_copies, without_local_options};
use crate::import::selection::Selection;

const MAX_COPIES: usize = 3;

/// The files that one table is given in a round.
pub struct Batch {
    pub table: TableRef,
    pub target: Target,
    /// Defines the table in an empty database.
    pub definition: Command,
    pub new: Vec<FoundFile>,
    /// Those that have been loaded, if the table has counters.
    pub old: Vec<FoundFile>,
}

pub struct Tables<'a> {
    source: Option<(Connection<'a>, Survey)>,
    to: Connection<'a>,
    /// The tables whose schema has been seen to.
    known: BTreeSet<TableName>,
    /// The files that are not to be loaded.
    ignored: BTreeSet<String>,
    /// What is not carried over, each with the reason.
    pub left_out: Vec<String>,
    pub has_lost_some: bool,
}

impl<'a> Tables<'a> {
    pub fn open(source: Option<&'a Endpoint>, destination: &'a Endpoint, selection: &Selection) -> Result<Self> {
        let survey = |source| {
            Connection::open(source).and_then(|mut from| Survey::take(&mut from, selection).map(|it| (from, it)))
        };
        let ((known, ignored, left_out), to) = (Default::default(), Connection::open(destination)?);
        Ok(Self { source: source.map(survey).transpose()?, to, known, ignored, left_out, has_lost_some: false })
    }

    /// A batch for each table that has files to load.
    pub fn prepare(&mut self, found: Found, state: &State) -> Result<Vec<Batch>> {
        let unknown: BTreeSet<_> = found.keys().filter(|name| !self.known.contains(name)).map(|name| &name.0).collect();
        for keyspace in unknown {
            if let Some((from, survey)) = &mut self.source
                && has_row(from, "keyspaces", keyspace, None)?
            {
                self.left_out.extend(survey.create(from, keyspace, &mut |_, it| Ok(self.to.attempt(it)?.err()))?);
            }
        }
        // Views come after all tables.
        for are_views in [false, true].into_iter().filter(|_| self.source.is_none()).collect::<Vec<_>>() {
            for (name, table) in Vec::from_iter(found.iter().filter(|(name, _)| !self.known.contains(name))) {
                self.create_from_script(name, table, are_views, state)?;
            }
        }
        let mut batches = Vec::new();
        for (name, mut table) in found {
            let is_first = self.known.insert(name.clone());
            table.files.retain(|file| !self.ignored.contains(&file.identity));
            let has_all = state.read(&name, |it| table.files.iter().all(|file| it.loaded.contains(&file.identity)));
            if !table.files.is_empty() && (is_first || has_all != Some(true)) {
                batches.extend(self.batch(name, table.files, state)?);
            }
        }
        Ok(batches)
    }

    /// Runs the newest `schema.cql`, unless Terrace has the table. What is in it about anything else is left out.
    fn create_from_script(
        &mut self,
        name @ (keyspace, table): &TableName,
        found: &FoundTable,
        is_view: bool,
        state: &State,
    ) -> Result<()> {
        let Some(script) = found.scripts.iter().max_by_key(|it| fs::metadata(it).and_then(|it| it.modified()).ok())
        else {
            return Ok(());
        };
        let is_own = |it: &QualifiedName| it.keyspace.as_ref() == Some(keyspace) && it.name == *table;
        let mut statements = Vec::new();
        for (statement, change) in script::read(script)? {
            let unknown = || format!("a statement in {}: {:.60}", script.display(), statement);
            self.left_out.extend((change.is_none() && !is_view).then(unknown));
            statements.extend(change.map(|change| (statement, change)));
        }
        statements.retain(|(_, ddl)| match ddl {
            Ddl::CreateView(it) => is_view && is_own(&it.name),
            _ if is_view => false,
            Ddl::CreateType(name, _) => name.keyspace.as_ref() == Some(keyspace),
            Ddl::CreateTable(it) => is_own(&it.name),
            Ddl::AlterTable(name, _) => is_own(name),
            Ddl::CreateIndex(it) => is_own(&it.table),
            _ => false,
        });
        let was_cut_short = state.read(name, |it| !it.is_created) == Some(true);
        if statements.is_empty()
            || !was_cut_short && has_row(&mut self.to, "tables", keyspace, Some(("table_name", table)))?
        {
            return Ok(());
        }
        if !is_view {
            state.edit(name, |it| *it = TableState::default())?;
        }
        let nodes = 1 + self.to.query("SELECT peer FROM system.peers")?.len();
        self.to.query(&keyspace_with_copies(keyspace, nodes.min(MAX_COPIES)))?;
        for (statement, ddl) in statements {
            if let Ddl::CreateType(it, _) = &ddl
                && has_row(&mut self.to, "types", keyspace, Some(("type_name", &it.name)))?
            {
                continue;
            }
            let Err(reason) = self.to.attempt(&statement)? else { continue };
            let is_created = matches!(ddl, Ddl::CreateTable(_) | Ddl::CreateView(_))
                && self.to.attempt(&without_local_options(&statement))?.is_ok();
            let what = if is_created { "the compaction, compression and memtable" } else { "a statement" };
            self.left_out.push(format!("{what} in {}: {reason}", script.display()));
        }
        state.edit(name, |it| it.is_created = true)
    }

    fn batch(&mut self, name: TableName, mut files: Vec<FoundFile>, state: &State) -> Result<Option<Batch>> {
        let (keyspace, table) = &name;
        let mut dropped = BTreeMap::new();
        if let Some((from, _)) = &mut self.source {
            // The others are of views, or of tables that have been dropped.
            let id = id_of(from, keyspace, table)?;
            self.ignored.extend(
                files
                    .extract_if(.., |it| id.is_none() || it.table_id.is_some_and(|it| Some(it) != id))
                    .map(|it| it.identity),
            );
            dropped = dropped_columns(from, keyspace, table)?;
        }
        if files.is_empty() || has_row(&mut self.to, "views", keyspace, Some(("view_name", table)))? {
            self.ignored.extend(files.into_iter().map(|file| file.identity));
            return Ok(None);
        }
        let described = refusal(self.to.with_retries(|to| server::call(to, &Request::Describe(name.clone()))))?;
        let definition = match described {
            Ok(bytes) => Command::decode(&bytes).context("--to is of another release")?,
            Err(reason) if !has_row(&mut self.to, "tables", keyspace, Some(("table_name", table)))? => {
                self.left_out
                    .push(format!("the files of {keyspace}.{table}, such as {}: {reason}", files[0].path.display()));
                self.ignored.extend(files.into_iter().map(|file| file.identity));
                self.has_lost_some = true;
                return Ok(None);
            }
            Err(reason) => anyhow::bail!("--to cannot take SSTables: {reason}"),
        };
        let entry = |change: &Change| {
            if let Change::PutMetadata(key, value) = change { Some((key.clone(), value.clone())) } else { None }
        };
        let table = Schema::from_metadata(&definition.0.iter().filter_map(entry).collect())?
            .keyspace(keyspace)?
            .table(table)?
            .clone();
        let loaded = state.edit(&name, |it| {
            if it.id != Some(table.id.0) || table.last_load().is_none() {
                *it = TableState { is_created: true, id: Some(table.id.0), ..TableState::default() };
            }
            it.loaded.clone()
        })?;
        let (mut old, new): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| loaded.contains(&file.identity));
        old.retain(|_| table.is_counter());
        ensure!(
            new.is_empty() || !table.is_counter() || old.len() == loaded.len(),
            "some files of {keyspace}.{} have gone since they were loaded, and its counters need them all",
            table.name
        );
        let reference = TableRef { id: table.id.0, name };
        Ok((!new.is_empty()).then_some(Batch {
            table: reference,
            target: Target { table, dropped },
            definition,
            new,
            old,
        }))
    }
}

/// Whether a table of `system_schema` has a row of a keyspace, perhaps with one more value.
fn has_row(connection: &mut Connection<'_>, table: &str, keyspace: &str, and: Option<(&str, &str)>) -> Result<bool> {
    let and = and.map(|(column, value)| format!("AND {} = {}", quote(column), literal(value))).unwrap_or_default();
    let query =
        format!("SELECT keyspace_name FROM system_schema.{table} WHERE keyspace_name = {} {and}", literal(keyspace));
    Ok(!connection.query(&query)?.is_empty())
}

fn of_table(keyspace: &str, table: &str) -> String {
    format!("WHERE keyspace_name = {} AND table_name = {}", literal(keyspace), literal(table))
}

fn id_of(from: &mut Connection<'_>, keyspace: &str, table: &str) -> Result<Option<Uuid>> {
    let id = from
        .query(&format!("SELECT id FROM system_schema.tables {}", of_table(keyspace, table)))?
        .concat()
        .pop()
        .flatten();
    Ok(id.map(|id| Uuid::from_slice(&id)).transpose()?)
}

fn dropped_columns(from: &mut Connection<'_>, keyspace: &str, table: &str) -> Result<BTreeMap<String, Timestamp>> {
    let rows = from.query(&format!(
        "SELECT column_name, dropped_time FROM system_schema.dropped_columns {}",
        of_table(keyspace, table)
    ))?;
    let column = |row: &Vec<_>| {
        let [name, milliseconds] = <&[_; 2]>::try_from(&row[..])?;
        Ok((text(name), number(milliseconds)?.unwrap_or_default().saturating_mul(1_000)))
    };
    rows.iter().map(column).collect()
}
