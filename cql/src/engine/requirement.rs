//! How many replicas a request needed, as Cassandra's timeouts report it. Drivers decide by that whether to retry.
//!
//! The requirement is computed only once a request has failed, so one that succeeds pays nothing for it.

use terrace_storage::store::schema::replication_factor;

use super::plan::Action;
use super::planner::Planner;
use crate::schema::Table;
use crate::services::Services;
use crate::syntax::ast::BatchKind;
use crate::term::Value;
use crate::write::{self, Write};
use crate::{BatchEntry, Consistency, Options, Session, StatementRef, WriteKind};

/// What a read or a write needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Requirement {
    /// The kind of write. It is [`WriteKind::Simple`] for a read.
    pub kind: WriteKind,
    /// The request's level, or its serial one if it has a condition.
    pub consistency: Consistency,
    /// How many replicas that level asks for.
    pub replicas: usize,
}

/// The public methods are documented on [`Engine`](super::Engine).
pub(super) struct Requirements<'a> {
    pub services: &'a Services,
    pub planner: &'a Planner,
}

impl Requirements<'_> {
    pub fn requirement_of(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let plan = self.planner.latest_plan(session, statement, options)?;
        let values = plan.by_position(options).ok()?;
        match &plan.action {
            Action::Select(select) => self.requirement(select.table(), WriteKind::Simple, options),
            Action::Write(write) => self.write_requirement(&[(write, &values)], None, options),
            Action::Batch(batch) => {
                let writes: Vec<_> = batch.writes().iter().map(|write| (write, &values[..])).collect();
                self.write_requirement(&writes, Some(batch.kind()), options)
            }
            _ => None,
        }
    }

    pub fn requirement_of_batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let plans = entries.iter().map(|entry| self.planner.latest_plan(session, entry.statement, options));
        let plans = plans.collect::<Option<Vec<_>>>()?;
        let writes = plans.iter().zip(entries).map(|(plan, entry)| match &plan.action {
            Action::Write(write) if plan.variables.len() == entry.values.len() => Some((&**write, entry.values)),
            _ => None,
        });
        self.write_requirement(&writes.collect::<Option<Vec<_>>>()?, Some(kind), options)
    }

    pub fn requirement_of_batch_log(&self) -> Requirement {
        // Cassandra records a logged batch on two other nodes, if it can.
        let nodes = 1 + self.services.topology.peers().len();
        let (consistency, replicas) = if nodes > 2 { (Consistency::Two, 2) } else { (Consistency::One, 1) };
        Requirement { kind: WriteKind::BatchLog, consistency, replicas }
    }

    fn write_requirement(
        &self,
        writes: &[(&Write, &[Value<'_>])],
        batch: Option<BatchKind>,
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let kind = write::kind_of(writes, batch, self.services.store.now()).ok()?;
        self.requirement(writes.first()?.0.table(), kind, options)
    }

    fn requirement(&self, table: &Table, kind: WriteKind, options: &Options<'_>) -> Option<Requirement> {
        let consistency = match kind {
            WriteKind::Conditional => options.serial_consistency.unwrap_or(Consistency::Serial),
            _ => options.consistency,
        };
        let factor =
            replication_factor(&self.services.schema.current().keyspace(&table.keyspace).ok()?.replication).max(1);
        Some(Requirement { kind, consistency, replicas: consistency.required_of(factor as usize) })
    }
}
