//! Records the requests that ask to be traced, and sends their traces to the other nodes, since a driver may ask any.

use std::sync::Arc;
use std::time::Duration;

use terrace_storage::Timestamp;
use terrace_storage::diagnostics::Profile;
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::planner::Planner;
use crate::context::Context;
use crate::keys::partition_key_text;
use crate::services::Services;
use crate::traces::Trace;
use crate::{Error, Options, Outcome, Session, StatementRef, StoreFuture};

/// The most traces that are on their way to other nodes with no request waiting for them.
const MAX_SHARING: usize = 64;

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

pub(super) struct Tracer {
    services: Arc<Services>,
    planner: Arc<Planner>,
    /// A permit for each trace that is shared in the background.
    sharing: Arc<Semaphore>,
}

impl Tracer {
    pub fn new(services: Arc<Services>, planner: Arc<Planner>) -> Self {
        Self { services, planner, sharing: Arc::new(Semaphore::new(MAX_SHARING)) }
    }

    /// Keeps a trace that another node has shared.
    pub fn store_shared(&self, trace: &str) {
        if let Ok((id, trace)) = serde_json::from_str(trace) {
            self.services.traces.keep(id, trace);
        }
    }

    /// See [`Engine::trace`](super::Engine::trace).
    pub fn trace(&self, session: &Session, request: Traced<'_>, elapsed: Duration, error: Option<&Error>) -> Uuid {
        // An error's message may quote a password.
        let end = error.map_or("Prepared the statement".into(), |it| format!("Failed with error {:#06x}", it.code()));
        let started_at = self.services.store.now().saturating_sub(elapsed.as_micros() as i64);
        let (id, share) = self.record(session, request, started_at, end);
        if let Some(share) = share
            && let Ok(permit) = self.sharing.clone().try_acquire_owned()
        {
            tokio::spawn(async move {
                let _ = share.await;
                drop(permit);
            });
        }
        id
    }

    /// See [`Engine::partition_of`](super::Engine::partition_of).
    pub fn partition_of(
        &self,
        session: &Session,
        statement: StatementRef<'_>,
        options: &Options<'_>,
    ) -> Option<String> {
        let plan = self.planner.latest_plan(session, statement, options)?;
        let (table, key) = plan.first_partition(options, self.services.store.now())?;
        (!table.is_virtual && self.services.may_show_keys(table)).then(|| partition_key_text(table, &key))
    }

    /// Records a request that has just succeeded.
    pub async fn trace_outcome(&self, request: Traced<'_>, outcome: &Outcome, cx: &Context<'_>) -> Uuid {
        let end = match outcome {
            Outcome::Rows(rows) => format!("Returned {} rows in {} bytes", rows.count, rows.cells.len()),
            _ => "Applied the statement".to_owned(),
        };
        let (id, share) = self.record(cx.session, request, cx.now_micros, end);
        if let Some(share) = share {
            // The request has succeeded, whether or not other nodes get its trace.
            let _ = share.await;
        }
        id
    }

    /// Returns the id of the trace, and the work of sharing it with any other nodes.
    fn record(
        &self,
        session: &Session,
        request: Traced<'_>,
        started_at: Timestamp,
        end: String,
    ) -> (Uuid, Option<StoreFuture<'static, ()>>) {
        let (name, query, options) = match request {
            Traced::Prepare(text) => ("Preparing CQL3 query", self.planner.public_text(StatementRef::Text(text)), None),
            Traced::Statement(statement @ StatementRef::Text(_), options) => {
                ("Execute CQL3 query", self.planner.public_text(statement), Some(options))
            }
            Traced::Statement(statement, options) => {
                ("Execute CQL3 prepared query", self.planner.public_text(statement), Some(options))
            }
            Traced::Batch(options) => ("Execute batch of CQL3 queries", None, Some(options)),
        };
        let parameters = [
            ("query", query),
            ("consistency_level", options.map(|it| it.consistency.name().to_owned())),
            ("serial_consistency_level", options.and_then(|it| it.serial_consistency).map(|it| it.name().to_owned())),
            ("page_size", options.and_then(Options::page_rows).map(|rows| rows.to_string())),
        ];
        let duration = (self.services.store.now() - started_at).clamp(1, i32::MAX.into()) as i32;
        let mut events = vec![(0, "Executing the statement".to_owned())];
        if let Traced::Statement(statement, options) = request {
            events.extend(self.partition_of(session, statement, options).map(|key| (0, format!("Partition {key}"))));
        }
        let profile = Profile::current().map(|profile| profile.to_string()).filter(|text| !text.is_empty());
        events.extend(profile.map(|profile| (duration, format!("Profile: {profile}"))));
        events.push((duration, end));
        let recorded = self.services.traces.record(Trace {
            request: name.into(),
            parameters: parameters.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect(),
            role: session.login.as_ref().map(|login| login.role_id()),
            client: session.client_address.ip(),
            coordinator: session.local_address,
            started_at,
            duration,
            events,
        });
        (recorded.0, self.services.topology.share_trace(&|| serde_json::to_string(&recorded).ok()))
    }
}
