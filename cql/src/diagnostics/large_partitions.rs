//! The stored partitions that are beyond a guardrail. Each is logged when it is found, and again whenever it has doubled. A
//! client that writes to one is warned, at most once a second.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use terrace_storage::{Mutation, TableId, Timestamp, TopPartition};

use crate::keys::partition_key_text;
use crate::schema::Table;
use crate::violations::{Guardrail, Severity, Violations, one_line};
use crate::{Guardrails, Threshold};

/// Storage cuts the keys that it names to this length.
const MAX_KEY: usize = 256;

#[derive(Default)]
pub(crate) struct LargePartitions(ArcSwapOption<Vec<Arc<Violation>>>);

struct Violation {
    guardrail: Guardrail,
    severity: Severity,
    table: TableId,
    key: Box<[u8]>,
    /// As it was last logged.
    amount: u64,
    message: String,
    shows_key: bool,
    /// The second in which a client was last warned.
    warned: AtomicI64,
}

impl LargePartitions {
    /// Takes the partitions that are now the largest, and those that have the most tombstones.
    pub fn replace(
        &self,
        [largest, most_deleted]: [&[TopPartition]; 2],
        table_of: impl Fn(TableId) -> Option<(Arc<Table>, bool)>,
        guardrails: &Guardrails,
        violations: &Violations,
    ) {
        let (known, mut current) = (self.0.load_full().unwrap_or_default(), Vec::new());
        for (guardrail, threshold, partitions) in [
            (Guardrail::PartitionSize, guardrails.partition_size, largest),
            (Guardrail::PartitionTombstones, guardrails.partition_tombstones, most_deleted),
        ] {
            for partition in partitions.iter().filter(|partition| partition.amount > threshold.least()) {
                let Some((table, shows_keys)) = table_of(partition.table) else { continue };
                let new = Violation::new(guardrail, threshold, partition, &table, shows_keys);
                match known.iter().find(|old| old.stands_for(&new)) {
                    Some(old) => current.push(old.clone()),
                    None => {
                        violations.count(guardrail, new.severity);
                        match new.severity {
                            Severity::Warn => tracing::warn!("{}", one_line(&new.message)),
                            Severity::Fail => tracing::error!("{}", one_line(&new.message)),
                        }
                        current.push(new.into());
                    }
                }
            }
        }
        self.0.store((!current.is_empty()).then(|| current.into()));
    }

    /// Gives `warn` the warnings that are due for a mutation.
    #[inline]
    pub fn check(&self, mutation: &Mutation, now: Timestamp, mut warn: impl FnMut(String)) {
        let Some(all) = &*self.0.load() else { return };
        for update in mutation.updates() {
            let key = &update.key[..update.key.len().min(MAX_KEY)];
            for it in all.iter().filter(|it| it.table == update.table && *it.key == *key) {
                let second = now / 1_000_000;
                if it.warned.load(Relaxed) < second && it.warned.fetch_max(second, Relaxed) < second {
                    warn(it.message.clone());
                }
            }
        }
    }
}

impl Violation {
    fn new(
        guardrail: Guardrail,
        threshold: Threshold,
        partition: &TopPartition,
        table: &Table,
        shows_keys: bool,
    ) -> Self {
        let TopPartition { key, amount, .. } = partition;
        let (severity, adjective, limit) = match threshold.fail.filter(|fail| amount > fail) {
            Some(fail) => (Severity::Fail, "failure", fail),
            None => (Severity::Warn, "warning", threshold.least()),
        };
        let shown = if shows_keys { partition_key_text(table, key) } else { "(not shown)".into() };
        let has = if guardrail == Guardrail::PartitionSize {
            format!("size {amount}")
        } else {
            format!("{amount} tombstones")
        };
        let message = format!(
            "Guardrail {} violated: Partition {}.{}:{shown} has {has}, this exceeds the {adjective} threshold of {limit}.",
            guardrail.name(),
            table.keyspace,
            table.name
        );
        Self {
            guardrail,
            severity,
            table: table.id,
            key: key.clone(),
            amount: *amount,
            message,
            shows_key: shows_keys,
            warned: 0.into(),
        }
    }

    /// Whether `new` is this one, and not much worse.
    fn stands_for(&self, new: &Self) -> bool {
        let identity = |it: &Self| (it.guardrail, it.severity, it.table, it.shows_key);
        identity(self) == identity(new) && self.key == new.key && new.amount / 2 < self.amount
    }
}
