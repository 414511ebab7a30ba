//! Puts changed settings in effect in a running node.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use terrace_cql::audit::{Category, Entry};
use terrace_storage::CacheSizes;
use tokio::signal::unix::Signal;
use tracing::{error, info, warn};

use crate::host;
use crate::native::Limits;
use crate::node::Node;
use crate::settings::{Changes, Settings};

/// Who has asked for something at the admin port.
#[derive(Clone, Default, serde::Deserialize, serde::Serialize)]
pub struct Operator {
    /// The superuser, unless the token or no credential was used.
    pub user: Option<String>,
    pub source: Option<SocketAddr>,
}

impl Operator {
    /// The entry of the audit log for something that it does.
    pub fn entry<'a>(&'a self, kind: &'a str, operation: &'a str) -> Entry<'a> {
        let (user, category) = (self.user.as_deref(), Category::Admin);
        Entry { user, source: self.source, kind, category, keyspace: None, scope: None, operation }
    }
}

/// Sets these values, or without any reads the file again.
pub async fn reconfigure(
    node: Arc<Node>,
    values: Option<Vec<(String, String)>>,
    operator: Operator,
) -> Result<Changes> {
    let change = move || {
        let apply = |settings: &Settings, keys: &[&'static str]| apply(&node, settings, keys, &operator);
        let changes = match &values {
            Some(values) => node.settings.set(values, &apply)?,
            None => node.settings.reload(&apply)?,
        };
        changes.applied.iter().for_each(|(key, value)| info!(value, "{key} has been changed"));
        changes.needs_restart.iter().for_each(|key| warn!("{key} has been changed in the file, and needs a restart"));
        Ok(changes)
    };
    tokio::task::spawn_blocking(change).await?
}

/// Reads the file again at each SIGHUP.
pub async fn reload_on_signal(node: Arc<Node>, mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        match reconfigure(node.clone(), None, Operator::default()).await {
            Ok(changes) => info!(changed = changes.applied.len(), "the settings have been read again"),
            Err(problem) => error!("the settings stay as they were: {problem:#}"),
        }
    }
}

/// What may fail comes first. The change is audited under the old filter, or else under the new one.
fn apply(node: &Node, settings: &Settings, keys: &[&'static str], operator: &Operator) -> Result<()> {
    let has = |prefixes: &[&str]| keys.iter().any(|key| prefixes.iter().any(|prefix| key.starts_with(prefix)));
    let Node { database, engine, service, .. } = node;
    let max_connections = match has(&["limits.max_connections"]) {
        true => host::raise_open_file_limit(settings.limits.max_connections)?,
        false => service.limits().max_connections,
    };
    let audit = has(&["audit."]).then(|| node.audit_file.open(&settings.audit)).transpose()?;

    let values = settings.effective.list(|_| true).into_iter().filter(|setting| keys.contains(&setting.name.as_str()));
    let values: Vec<_> = values.map(|it| format!("{}={}", it.name, it.value.unwrap_or_default())).collect();
    let operation = values.join(" ");
    let record = || keys.is_empty() || engine.audit().append(&operator.entry("SET", &operation));
    let is_recorded = record();
    if let Some(state) = audit {
        engine.audit().set(state);
        _ = is_recorded || record();
    }

    node.log_level.set(settings.log_level);
    service.slow_log.set_threshold(settings.slow_query_threshold);
    service.set_limits(Limits { max_connections, ..settings.limits });
    engine.set_limits(settings.statement_limits, settings.guardrails);
    database.set_admission(settings.storage.admission);
    node.backups.set_rate(settings.backup.rate);
    if has(&["compaction."]) {
        database.set_compaction_limits(settings.compaction);
    }
    if let Some(cluster) = node.cluster.as_ref().filter(|_| has(&["cluster."])) {
        cluster.set_transfer_rate(settings.cluster_tuning.transfer_rate);
    }
    if has(&["cache.ram_size", "cache.ssd_size", "sstable.index_cache_size"]) {
        let (wanted, ssd) = (cache_sizes(settings), node.cache_sizes.lock().ssd);
        let sizes = if has(&["cache.ssd_size"]) { wanted } else { CacheSizes { ssd, ..wanted } };
        database.resize_caches(sizes);
        *node.cache_sizes.lock() = sizes;
    }
    Ok(())
}

pub fn cache_sizes(Settings { storage, .. }: &Settings) -> CacheSizes {
    CacheSizes { ram: storage.ram_cache_size, ssd: storage.ssd_cache_size, index: storage.index_cache_size }
}
