//! The operator's limits and guardrails on statements. Messages name them by the server's settings.

use std::time::Duration;

use crate::Error;

/// The limits of an [`Engine`](crate::Engine) that can be set. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a `SELECT` may take.
    pub read_timeout: Duration,
    /// How long any other statement but `TRUNCATE` may wait.
    pub write_timeout: Duration,
    /// The memory of all large results, from their first row until they are sent.
    pub result_size: usize,
    /// The memory of all large mutations that wait for storage. A short statement can make one, with `IN`.
    pub mutations_size: usize,
    /// About how much memory prepared statements may take.
    pub prepared_size: usize,
}

/// The statements that share a timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatementClass {
    /// `SELECT`.
    Read,
    /// `TRUNCATE`.
    Truncate,
    /// Any other statement.
    Write,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            read_timeout: Duration::from_secs(30),
            write_timeout: Duration::from_secs(10),
            result_size: 128 << 20,
            mutations_size: 128 << 20,
            prepared_size: 64 << 20,
        }
    }
}

impl Limits {
    /// The error for a read that has timed out.
    pub fn read_timed_out(&self) -> Error {
        Error::ReadTimeout(format!(
            "the query was stopped after limits.read_timeout, which is {:?}; narrow it, for example to a range of \
             tokens, or try again when the server is less busy",
            self.read_timeout
        ))
    }

    /// The error for a write that has timed out.
    pub fn write_timed_out(&self) -> Error {
        Error::WriteTimeout(format!(
            "the write waited for the disk or its partition beyond limits.write_timeout, which is {:?}, and may still \
             take effect; write more slowly",
            self.write_timeout
        ))
    }
}

/// The amounts beyond which a guardrail warns, and refuses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Threshold {
    /// More than this draws a warning.
    pub warn: Option<u64>,
    /// More than this is refused.
    pub fail: Option<u64>,
}

impl Threshold {
    /// The greatest amount that passes in silence.
    #[inline]
    pub fn least(self) -> u64 {
        self.warn.unwrap_or(u64::MAX).min(self.fail.unwrap_or(u64::MAX))
    }

    #[inline]
    pub(crate) fn is_set(self) -> bool {
        self.warn.is_some() || self.fail.is_some()
    }
}

/// The rules of an [`Engine`](crate::Engine) beside its [`Limits`]. The defaults are Cassandra's, except that no number of
/// tombstones is refused.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Guardrails {
    /// How long `TRUNCATE` may take.
    pub truncate_timeout: Duration,
    /// A batch over several partitions draws a warning beyond this many bytes.
    pub batch_warn_size: usize,
    /// A batch over several partitions is refused beyond this many bytes.
    pub batch_fail_size: usize,
    /// An unlogged batch draws a warning beyond this many partition keys.
    pub unlogged_batch_warn_partitions: usize,
    /// Whether anyone but a superuser may drop or truncate a table.
    pub drop_truncate_table: bool,
    /// Whether anyone but a superuser may drop a keyspace.
    pub drop_keyspace: bool,
    /// Whether anyone but a superuser may use `ALLOW FILTERING`.
    pub allow_filtering: bool,
    /// The tombstones that one page of a `SELECT` passes.
    pub tombstones: Threshold,
    /// The partitions that a `SELECT` names.
    pub partition_keys_in_select: Threshold,
    /// The combinations of the `IN` lists on one key.
    pub in_select_cartesian_product: Threshold,
    /// The bytes that one write gives a collection.
    pub collection_size: Threshold,
    /// The elements that one write gives a collection.
    pub items_per_collection: Threshold,
    /// The bytes of a value that is written.
    pub column_value_size: Threshold,
    /// The tables and views of all keyspaces but the system's.
    pub tables: Threshold,
    /// The bytes of a stored partition. As in Cassandra, nothing is refused for it.
    pub partition_size: Threshold,
    /// Likewise, its tombstones.
    pub partition_tombstones: Threshold,
    /// Whether warnings, traces and the log may give partition keys.
    pub shows_keys: bool,
}

impl Default for Guardrails {
    fn default() -> Self {
        Self {
            truncate_timeout: Duration::from_secs(60),
            batch_warn_size: 5 << 10,
            batch_fail_size: 50 << 10,
            unlogged_batch_warn_partitions: 10,
            drop_truncate_table: true,
            drop_keyspace: true,
            allow_filtering: true,
            tombstones: Threshold { warn: Some(1_000), fail: None },
            partition_keys_in_select: Threshold::default(),
            in_select_cartesian_product: Threshold::default(),
            collection_size: Threshold::default(),
            items_per_collection: Threshold::default(),
            column_value_size: Threshold::default(),
            tables: Threshold::default(),
            partition_size: Threshold { warn: Some(100 << 20), fail: None },
            partition_tombstones: Threshold { warn: Some(100_000), fail: None },
            shows_keys: true,
        }
    }
}
