//! Keeps the list of finished compactions across restarts. It is only for people to read, so its file is not synced: a crash
//! loses its last minute, and a file that cannot be read is passed over.

use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::node::Node;

const FILE: &str = "compaction_history.json";
const PERIOD: Duration = Duration::from_secs(60);
const SAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Adds the earlier compactions to the database's list. Blocks.
pub fn load(node: &Node) {
    let earlier = fs::read(node.data_dir.join(FILE)).ok().and_then(|json| serde_json::from_slice(&json).ok());
    node.database.extend_compaction_history(earlier.unwrap_or_default());
}

pub(super) async fn keep(node: Arc<Node>) {
    let latest = || node.database.compaction_history().last().map(|compaction| compaction.at);
    let mut saved = latest();
    loop {
        sleep(PERIOD).await;
        if saved != latest() {
            saved = latest();
            save(node.clone()).await;
        }
    }
}

/// Saves the list, unless the disk hangs.
pub async fn save_at_stop(node: Arc<Node>) {
    _ = timeout(SAVE_TIMEOUT, save(node)).await;
}

async fn save(node: Arc<Node>) {
    let write = move || -> io::Result<()> {
        let (history, path) = (node.database.compaction_history(), node.data_dir.join(FILE));
        if !history.is_empty() {
            let new = path.with_extension("json.new");
            fs::write(&new, serde_json::to_vec(&history)?)?;
            fs::rename(new, path)?;
        }
        Ok(())
    };
    if let Ok(Err(error)) = spawn_blocking(write).await {
        debug!("cannot save {FILE}: {error}");
    }
}
