//! What a request needed of its replicas, in the terms of Cassandra's timeouts. Drivers decide by them whether to retry.
//!
//! It is worked out from the request once that has failed, so a request that succeeds pays nothing for it.

use std::sync::Arc;

use terrace_storage::store::schema::replication_factor;

use super::plan::{Action, Plan};
use super::run::by_position;
use super::{BatchEntry, Consistency, Engine, Options, Session, StatementRef};
use crate::WriteKind;
use crate::schema::Table;
use crate::syntax::ast::BatchKind;
use crate::term::Value;
use crate::write::{self, Write};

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

impl Engine {
    /// What a statement needed, if it reads or writes a table that still exists.
    pub fn requirement_of(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let plan = self.latest_plan(session, statement, options)?;
        let values = by_position(&plan, options).ok()?;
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

    /// The same for a batch that was sent as a protocol message.
    pub fn requirement_of_batch(
        &self,
        session: &Session,
        kind: BatchKind,
        entries: &[BatchEntry<'_>],
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let plans = entries.iter().map(|entry| self.latest_plan(session, entry.statement, options));
        let plans = plans.collect::<Option<Vec<_>>>()?;
        let writes = plans.iter().zip(entries).map(|(plan, entry)| match &plan.action {
            Action::Write(write) if plan.variables.len() == entry.values.len() => Some((&**write, entry.values)),
            _ => None,
        });
        self.write_requirement(&writes.collect::<Option<Vec<_>>>()?, Some(kind), options)
    }

    /// What a logged batch needs before it is sure to take effect. Cassandra records it on two other nodes, if it can.
    pub fn requirement_of_batch_log(&self) -> Requirement {
        let nodes = self.store.replicated().map_or(1, |cluster| cluster.members().len());
        let (consistency, replicas) = if nodes > 2 { (Consistency::Two, 2) } else { (Consistency::One, 1) };
        Requirement { kind: WriteKind::BatchLog, consistency, replicas }
    }

    /// For a prepared statement, this is the plan that ran, whatever has become of the schema since.
    fn latest_plan(&self, session: &Session, statement: StatementRef<'_>, options: &Options<'_>) -> Option<Arc<Plan>> {
        match statement {
            StatementRef::Text(text) => self.plan_text(session, text, options).ok().map(Arc::new),
            StatementRef::Prepared(id) => self.prepared.with(id, |entry| entry.plan.load_full()),
        }
    }

    fn write_requirement(
        &self,
        writes: &[(&Write, &[Value<'_>])],
        batch: Option<BatchKind>,
        options: &Options<'_>,
    ) -> Option<Requirement> {
        let kind = write::kind_of(writes, batch, self.store.now()).ok()?;
        self.requirement(writes.first()?.0.table(), kind, options)
    }

    fn requirement(&self, table: &Table, kind: WriteKind, options: &Options<'_>) -> Option<Requirement> {
        let consistency = match kind {
            WriteKind::Conditional => options.serial_consistency.unwrap_or(Consistency::Serial),
            _ => options.consistency,
        };
        let copies = replication_factor(&self.catalog.current().keyspace(&table.keyspace).ok()?.replication).max(1);
        Some(Requirement { kind, consistency, replicas: consistency.required_of(copies as usize) })
    }
}
