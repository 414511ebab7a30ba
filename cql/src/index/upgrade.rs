//! Builds again the indexes whose text an earlier release folded otherwise.
//!
//! An index that folds text keeps its progress under `folded/ID`. Earlier releases know only `index/ID`, so such an
//! index with a record there is *outdated*: it counts as not built, and its queries scan the table. Its old entries do
//! no harm, since every candidate is checked.
//!
//! A node that still runs an earlier release writes the old terms. So in a cluster the build waits until each node has
//! written the entry `upgraded/HOST ID`, which it removes once no index is outdated.

use std::sync::Arc;

use terrace_storage::{Change, Command, Metadata};

use super::Folding;
use super::build::plain_key;
use crate::schema::{Index, Schema};
use crate::types::Type;
use crate::{Result, Store, ensure};

pub(super) const UPGRADED_PREFIX: &str = "upgraded/";
const VERSION: u8 = 1;

pub(super) fn folds_text(index: &Index) -> bool {
    Folding::of(index, &Type::Text).changes_text()
}

pub(super) fn is_outdated(metadata: &Metadata, index: &Index) -> bool {
    folds_text(index) && metadata.contains_key(&plain_key(index.id))
}

/// Writes or removes this node's entry, in the background. If that fails, the next call tries again.
pub(super) fn announce(store: &Arc<dyn Store>, schema: &Schema) {
    let Some(cluster) = store.replicated() else { return };
    let metadata = store.metadata();
    let is_needed = schema.tables().flat_map(|table| &table.indexes).any(|index| is_outdated(&metadata, index));
    if !is_needed && !metadata.keys().any(|key| key.starts_with(UPGRADED_PREFIX)) {
        return;
    }
    let Some(key) = cluster.members().first().map(|this| format!("{UPGRADED_PREFIX}{}", this.host_id)) else { return };
    if is_needed != metadata.contains_key(&key) {
        let change = if is_needed { Change::PutMetadata(key, vec![VERSION]) } else { Change::DeleteMetadata(key) };
        let store = store.clone();
        tokio::spawn(async move { store.command(Command(vec![change])).await });
    }
}

/// Fails while the index is outdated and some node may still write the old terms.
pub(super) fn check_nodes(store: &dyn Store, index: &Index) -> Result<()> {
    let metadata = store.metadata();
    let Some(cluster) = store.replicated().filter(|_| is_outdated(&metadata, index)) else { return Ok(()) };
    for node in cluster.members() {
        ensure!(
            metadata.contains_key(&format!("{UPGRADED_PREFIX}{}", node.host_id)),
            "an earlier release built it, and the node {} has yet to run this one",
            node.address
        );
    }
    Ok(())
}
