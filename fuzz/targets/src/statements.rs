//! Fuzzes the parser, the planner and the executor, by running a script on a new engine.
//!
//! Each line is a statement, and then its bound values, each after a byte 0xFF. An empty line flushes.

use std::fs;
use std::path::Path;

use terrace_cql::{Options, Result, Value};

use crate::node::{Node, checked};

const SEPARATOR: u8 = 0xFF;
const MAX_PAGES: usize = 8;
/// How many statements of a golden script go into one seed, besides those that set them up.
const SEED_STATEMENTS: usize = 8;

/// Checks that every statement gets an answer, and that the schema which the script leaves can be loaded.
pub fn run(input: &[u8]) -> bool {
    let node = Node::new();
    let refused = input.split(|&byte| byte == b'\n').filter(|line| !run_line(&node, line)).count();
    let database = node.database.clone();
    drop(node);
    Node::over(database).run("DESCRIBE SCHEMA WITH INTERNALS");
    refused == 0
}

fn run_line(node: &Node, line: &[u8]) -> bool {
    let mut parts = line.split(|&byte| byte == SEPARATOR);
    let text = String::from_utf8_lossy(parts.next().unwrap_or_default());
    if text.is_empty() {
        node.flush();
        return true;
    }
    let values = parts.map(|bytes| match bytes {
        b"null" => Value::Null,
        b"unset" => Value::Unset,
        _ => Value::Bytes(bytes),
    });
    execute(node, &text, values.collect()).is_ok()
}

/// Prepares and runs a statement. Markers without a value get the `int` 1.
fn execute(node: &Node, text: &str, mut values: Vec<Value<'_>>) -> Result<()> {
    let prepared = node.engine.prepare(&node.session, text, None)?;
    values.resize(prepared.variables.len(), Value::Bytes(&[0, 0, 0, 1]));
    let options =
        Options { values: &values, page_size: text.len().is_multiple_of(2).then_some(2), ..Options::default() };
    node.engine.execute_cached(&node.session, &prepared.id, &options, &mut Vec::new(), |_, _| ());
    let mut state = None;
    for _ in 0..MAX_PAGES {
        let options = Options { paging_state: state.as_deref(), ..options };
        let rows = checked(node.runtime.block_on(node.engine.execute(&node.session, &prepared.id, &options)))?;
        state = rows.and_then(|rows| rows.paging_state);
        if state.is_none() {
            break;
        }
    }
    Ok(())
}

/// The golden scripts, cut into short runs.
pub fn seeds() -> Vec<Vec<u8>> {
    let list = |folder: &Path| {
        let entries = fs::read_dir(folder).expect("the golden scripts are there");
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.sort();
        paths
    };
    let mut seeds = Vec::new();
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../conformance/golden");
    for path in list(&golden).iter().flat_map(|folder| list(folder)) {
        let script = fs::read_to_string(path).expect("scripts are text").replace("\n  ", " ");
        let statements: Vec<&str> =
            script.lines().filter_map(|line| line.strip_prefix("> ").or(line.strip_prefix("prepare> "))).collect();
        for (index, run) in statements.chunks(SEED_STATEMENTS).enumerate() {
            let setup = setup(&statements[..index * SEED_STATEMENTS], run);
            seeds.push([&setup[..], &[""], run].concat().join("\n").into_bytes());
        }
    }
    seeds
}

/// The statements `before` a run that it needs: every CREATE TYPE, and for its tables each CREATE and the first few
/// INSERTs.
fn setup<'a>(before: &[&'a str], run: &[&'a str]) -> Vec<&'a str> {
    let table = |statement: &'a str| {
        let mut words = statement.split([' ', '(']);
        words.find(|word| ["TABLE", "INTO", "FROM", "UPDATE", "ON"].contains(word))?;
        words.next()
    };
    let (tables, mut inserts): (Vec<_>, _) = (run.iter().copied().filter_map(table).collect(), 0);
    let is_needed = |statement: &&'a str| {
        let is_used = table(statement).is_some_and(|table| tables.contains(&table));
        let fills = is_used && statement.starts_with("INSERT");
        inserts += usize::from(fills);
        statement.starts_with("CREATE TYPE") || is_used && statement.starts_with("CREATE") || fills && inserts <= 4
    };
    before.iter().copied().filter(is_needed).collect()
}
