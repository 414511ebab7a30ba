//! Turns the restored snapshot of a node into a standalone database.
//!
//! The rows are copied out of their slices, and only then are the originals dropped.

use terrace_storage::{Change, Command, Database, Namespace, Record};
use tracing::info;

use crate::node_store::{LAYOUT_KEY, RangeScanner, TRUNCATED_PREFIX, is_of_placement, load_layout};
use crate::{Error, Result};

/// If a database has been restored from a snapshot of a node, makes it a standalone one with the rows of that node.
pub async fn convert_to_standalone(database: &Database) -> Result<()> {
    let metadata = database.metadata();
    if !metadata.contains_key(LAYOUT_KEY) {
        return Ok(());
    }
    let damaged = || Error::Failed("the record of the snapshot's cluster is damaged, or of a later release".into());
    let layout = load_layout(database).ok_or_else(damaged)?;
    info!("gathering the slices of a restored node");
    let trees: Vec<_> = database.tables().into_iter().filter(|tree| tree.namespace() != Namespace::NONE).collect();
    for &tree in &trees {
        let is_wanted = layout.tables.get(&tree.without_namespace()).is_some_and(|table| !table.is_index);
        let mut scanner = RangeScanner::all(database, tree);
        while is_wanted && let Some(rows) = scanner.next().await? {
            // Nothing else runs yet, so this may block.
            database.record(&[Record::Mutation(rows)])?;
        }
    }
    let is_of_cluster = |key: &&String| is_of_placement(key) || key.starts_with(TRUNCATED_PREFIX);
    let deleted = metadata.keys().filter(is_of_cluster).cloned().map(Change::DeleteMetadata);
    let changes = trees.into_iter().map(Change::DropTable).chain(deleted);
    Ok(database.command(Command(changes.collect())).await?)
}
