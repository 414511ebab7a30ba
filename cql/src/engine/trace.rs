//! Records the requests that ask to be traced, and gives their traces to the other nodes, which a driver may ask.

use std::time::Duration;

use terrace_storage::Timestamp;
use uuid::Uuid;

use super::{Context, Engine, Options, Outcome, Session, StatementRef};
use crate::Error;
use crate::system::Trace;

/// The most traces that are on their way to other nodes with no request waiting for them.
pub(super) const MAX_SHARING: usize = 64;
const SECRET: &str = "(a statement with a password)";

/// A request, as its trace describes it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Traced<'a> {
    /// The preparation of this text.
    Prepare(&'a str),
    /// A statement.
    Statement(StatementRef<'a>, &'a Options<'a>),
    /// A batch that was sent as a protocol message.
    Batch(&'a Options<'a>),
}

impl Engine {
    /// Records a request that gave no [`Response`](super::Response), and so has no trace yet: a preparation, or one
    /// that failed. It does not wait for other nodes to have the trace.
    pub fn trace(&self, session: &Session, request: Traced<'_>, elapsed: Duration, error: Option<&Error>) -> Uuid {
        // An error's message may quote a password.
        let end = error.map_or("Prepared the statement".into(), |it| format!("Failed with error {:#06x}", it.code()));
        let started_at = self.store.now().saturating_sub(elapsed.as_micros() as i64);
        let (id, shared) = self.record(session, request, started_at, end);
        if let (Some(shared), Some(engine)) = (shared, self.this.upgrade())
            && let Ok(permit) = self.sharing.clone().try_acquire_owned()
        {
            tokio::spawn(async move {
                engine.share(shared).await;
                drop(permit);
            });
        }
        id
    }

    /// Records a request that has just succeeded.
    pub(super) async fn trace_outcome(&self, request: Traced<'_>, outcome: &Outcome, cx: &Context<'_>) -> Uuid {
        let end = match outcome {
            Outcome::Rows(rows) => format!("Returned {} rows in {} bytes", rows.count, rows.cells.len()),
            _ => "Applied the statement".to_owned(),
        };
        let (id, shared) = self.record(cx.session, request, cx.now_micros, end);
        if let Some(shared) = shared {
            self.share(shared).await;
        }
        id
    }

    /// Gives the id of the trace and, in a cluster, what to share.
    fn record(
        &self,
        session: &Session,
        request: Traced<'_>,
        started_at: Timestamp,
        end: String,
    ) -> (Uuid, Option<String>) {
        let (name, query, options) = match request {
            Traced::Prepare(text) => ("Preparing CQL3 query", self.public_text(StatementRef::Text(text)), None),
            Traced::Statement(statement @ StatementRef::Text(_), options) => {
                ("Execute CQL3 query", self.public_text(statement), Some(options))
            }
            Traced::Statement(statement, options) => {
                ("Execute CQL3 prepared query", self.public_text(statement), Some(options))
            }
            Traced::Batch(options) => ("Execute batch of CQL3 queries", None, Some(options)),
        };
        let parameters = [
            ("query", query),
            ("consistency_level", options.map(|it| it.consistency.name().to_owned())),
            ("serial_consistency_level", options.and_then(|it| it.serial_consistency).map(|it| it.name().to_owned())),
            ("page_size", options.and_then(Options::page_rows).map(|rows| rows.to_string())),
        ];
        let duration = (self.store.now() - started_at).clamp(1, i32::MAX.into()) as i32;
        let recorded = self.traces.record(Trace {
            request: name.into(),
            parameters: parameters.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect(),
            role: session.login.as_ref().map(|login| login.role_id()),
            client: session.client_address.ip(),
            coordinator: session.local_address,
            started_at,
            duration,
            events: vec![(0, "Executing the statement".to_owned()), (duration, end)],
        });
        (recorded.0, self.store.replicated().and_then(|_| serde_json::to_string(&recorded).ok()))
    }

    async fn share(&self, trace: String) {
        if let Some(cluster) = self.store.replicated() {
            // The request has been done, whoever comes to hear of it.
            let _ = cluster.share_trace(trace).await;
        }
    }

    /// The text of a statement, unless it may have a password in it.
    fn public_text(&self, statement: StatementRef<'_>) -> Option<String> {
        match statement {
            StatementRef::Prepared(id) => {
                self.prepared.with(id, |entry| entry.plan.load().public_text().unwrap_or(SECRET).to_owned())
            }
            StatementRef::Text(text) => Some(if may_have_password(text) { SECRET } else { text }.to_owned()),
        }
    }
}

/// Text that does not parse may be a mistyped `CREATE ROLE`, so it is shown only if it has no string in it.
fn may_have_password(text: &str) -> bool {
    use crate::syntax::{ast::Statement, parse, starts_with};
    if ["SELECT", "INSERT", "UPDATE", "DELETE", "BEGIN"].into_iter().any(|word| starts_with(text, word)) {
        return false;
    }
    match parse(text) {
        Ok(parsed) => matches!(parsed.statement, Statement::Access(access) if access.has_secret()),
        Err(_) => text.contains(['\'', '"', '$']) || text.to_ascii_lowercase().contains("password"),
    }
}
