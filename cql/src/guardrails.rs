//! Checks a statement against the [`Guardrails`](crate::Guardrails). Each message begins as Cassandra's does, because alerts
//! match on those words.

use crate::context::Context;
use crate::keys::partition_key_text;
use crate::schema::{KeyspaceKind, Schema, Table};
use crate::violations::{Guardrail, Severity};
use crate::{Error, Result, Threshold};

/// How the error of a read that passed too many tombstones begins.
const TOO_MANY_TOMBSTONES: &str = "Scanned over ";

/// Whether a read was refused for the tombstones that it passed.
pub fn is_too_many_tombstones(error: &Error) -> bool {
    matches!(error, Error::ReadFailure(message) if message.starts_with(TOO_MANY_TOMBSTONES))
}

impl Context<'_> {
    /// Gives the client a warning, which is logged and counted too.
    pub(crate) fn warn_of(&self, guardrail: Guardrail, message: String) {
        self.report((guardrail, Severity::Warn), &message);
        self.warn(message);
    }

    /// The error for a refusal, which is logged and counted too.
    pub(crate) fn refuse(&self, guardrail: Guardrail, message: String) -> Error {
        self.report((guardrail, Severity::Fail), &message);
        Error::Invalid(message)
    }

    fn report(&self, violation: (Guardrail, Severity), message: &str) {
        self.services.violations.report(violation, message, self.session.client_address, self.now_micros);
    }

    /// Warns of an amount that is beyond a threshold, or refuses it, unless the session is a superuser's.
    #[inline]
    pub(crate) fn check_threshold(
        &self,
        (guardrail, threshold): (Guardrail, Threshold),
        amount: usize,
        describe: impl FnOnce() -> String,
    ) -> Result<()> {
        if amount as u64 <= threshold.least() || self.is_superuser()? {
            return Ok(());
        }
        let (name, what) = (guardrail.name(), describe());
        let message = |adjective, limit, suffix| {
            format!(
                "Guardrail {name} violated: {what}, this exceeds the {adjective} threshold of {limit}. See \
                 guardrails.{name}_{suffix}_threshold"
            )
        };
        match threshold.fail.filter(|&fail| amount as u64 > fail) {
            Some(fail) => return Err(self.refuse(guardrail, message("failure", fail, "fail"))),
            None => self.warn_of(guardrail, message("warning", threshold.least(), "warn")),
        }
        Ok(())
    }

    /// Checks the combinations of the `IN` lists on the partition key, and on the clustering key.
    pub(crate) fn check_in_lists(&self, combinations: [usize; 2]) -> Result<()> {
        let guardrail = (Guardrail::InProduct, self.services.guardrails.load().in_select_cartesian_product);
        combinations.into_iter().zip(["partition", "clustering"]).try_for_each(|(count, key)| {
            self.check_threshold(guardrail, count, || {
                format!("The cartesian product of the IN restrictions on {key} key produces {count} values")
            })
        })
    }

    /// Checks the number of tables, as it is with a new one of this name.
    pub(crate) fn check_table_count(&self, name: &str, schema: &Schema) -> Result<()> {
        let keyspaces = schema.keyspaces.values().filter(|keyspace| keyspace.kind == KeyspaceKind::User);
        let count = 1 + keyspaces.map(|keyspace| keyspace.tables.len()).sum::<usize>();
        let guardrail = (Guardrail::Tables, self.services.guardrails.load().tables);
        self.check_threshold(guardrail, count, || format!("Creating table {name}, the number of tables is {count}"))
    }

    /// Refuses `DROP TABLE` and `TRUNCATE` if they are turned off for this session.
    pub(crate) fn check_drop_truncate_table(&self) -> Result<()> {
        let is_on = self.services.guardrails.load().drop_truncate_table;
        self.check_switch(Guardrail::DropTruncateTable, ("drop_truncate_table", is_on), "drop or truncate a table")
    }

    /// Refuses `DROP KEYSPACE` if it is turned off for this session.
    pub(crate) fn check_drop_keyspace(&self) -> Result<()> {
        let is_on = self.services.guardrails.load().drop_keyspace;
        self.check_switch(Guardrail::DropKeyspace, ("drop_keyspace", is_on), "drop a keyspace")
    }

    /// Refuses `ALLOW FILTERING` if it is turned off for this session.
    pub(crate) fn check_allow_filtering(&self) -> Result<()> {
        let is_on = self.services.guardrails.load().allow_filtering;
        self.check_switch(Guardrail::AllowFiltering, ("allow_filtering", is_on), "use ALLOW FILTERING")
    }

    fn check_switch(&self, guardrail: Guardrail, (setting, is_on): (&str, bool), action: &str) -> Result<()> {
        if is_on || self.is_superuser()? {
            return Ok(());
        }
        let name = guardrail.name();
        let message =
            format!("Guardrail {name} violated: guardrails.{setting} is false, so only a superuser can {action}");
        Err(self.refuse(guardrail, message))
    }

    /// Warns of the tombstones that a read has passed, most of them in the partition with this key, or refuses the read. As in
    /// Cassandra, nobody is exempt.
    pub(crate) fn check_tombstones(&self, table: &Table, key: &[u8], (rows, tombstones): (u64, u64)) -> Result<()> {
        let threshold = self.services.guardrails.load().tombstones;
        let query = || {
            let partition = self.key_to_show(table, key).map(|key| format!(", most of them in partition {key}"));
            format!("query on {}.{}{}", table.keyspace, table.name, partition.unwrap_or_default())
        };
        if let Some(limit) = threshold.fail.filter(|&fail| tombstones > fail) {
            let message = format!(
                "{TOO_MANY_TOMBSTONES}{limit} tombstones during {}; query aborted (see tombstone_failure_threshold)",
                query()
            );
            self.report((Guardrail::Tombstones, Severity::Fail), &message);
            return Err(Error::ReadFailure(message));
        } else if tombstones > threshold.least() {
            let counts = format!("Read {rows} live rows and {tombstones} tombstone cells");
            self.warn_of(Guardrail::Tombstones, format!("{counts} for {} (see tombstone_warn_threshold)", query()));
        }
        Ok(())
    }

    fn key_to_show(&self, table: &Table, key: &[u8]) -> Option<String> {
        self.services.may_show_keys(table).then(|| partition_key_text(table, key))
    }

    /// With logins off nobody is a superuser. Cassandra then exempts everybody, which leaves its guardrails without
    /// effect.
    fn is_superuser(&self) -> Result<bool> {
        Ok(self.rights(&self.schema())?.is_some_and(|rights| rights.is_superuser))
    }
}
