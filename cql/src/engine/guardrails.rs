//! What the operator allows of batches, `DROP` and `TRUNCATE`. Messages name these by the server's settings.

use std::time::Duration;

use super::{Engine, Session};
use crate::{Result, ensure};

/// The rules of an [`Engine`] beside its [`Limits`](super::Limits). The defaults are Cassandra's.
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
        }
    }
}

impl Engine {
    /// Those that it was opened with.
    pub fn guardrails(&self) -> &Guardrails {
        &self.guardrails
    }

    /// Refuses `DROP TABLE` and `TRUNCATE` if they are turned off for this session.
    pub(crate) fn check_drop_truncate_table(&self, session: &Session) -> Result<()> {
        ensure!(
            self.guardrails.drop_truncate_table || self.is_superuser(session)?,
            "Guardrail drop_truncate_table_enabled violated: guardrails.drop_truncate_table is false, so only a \
             superuser can drop or truncate a table"
        );
        Ok(())
    }

    /// Refuses `DROP KEYSPACE` if it is turned off for this session.
    pub(crate) fn check_drop_keyspace(&self, session: &Session) -> Result<()> {
        ensure!(
            self.guardrails.drop_keyspace || self.is_superuser(session)?,
            "Guardrail drop_keyspace_enabled violated: guardrails.drop_keyspace is false, so only a superuser can \
             drop a keyspace"
        );
        Ok(())
    }

    /// With logins off nobody is one. Cassandra then exempts everybody, which leaves its guardrails without effect.
    fn is_superuser(&self, session: &Session) -> Result<bool> {
        Ok(self.rights(session, &self.catalog.current())?.is_some_and(|rights| rights.is_superuser))
    }
}
