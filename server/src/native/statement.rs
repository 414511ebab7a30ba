//! Turns requests into calls of the engine.
//!
//! A panic while a statement is prepared or run fails only that request.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use smallvec::SmallVec;

use terrace_cql::{
    BatchEntry, BatchKind, Engine, Error, Options, Outcome, PREFETCH_DEPTH, Prepared, ReadGroup, Requirement, Response,
    Result, Session, StatementClass, StatementRef, Traced, Value, WriteGroup, WriteGroups,
};
use terrace_protocol::request::{self, Batch, BatchStatement, Parameters, Request, Values};
use terrace_protocol::response::Extras;
use terrace_protocol::{Consistency, Decoder, Encoder, Frame, Header, Opcode};
use terrace_storage::diagnostics::Profile;
use tokio::time::Instant;
use uuid::Uuid;

use super::grouped_requests::GroupedRequests;
use super::reply::{self, KnownColumns};
use crate::telemetry::RequestKind;

/// The most characters of a statement that the log and the system tables give.
const MAX_DESCRIBED: usize = 1_000;

/// A QUERY, EXECUTE or BATCH that has yet to be answered. It may outlive the read buffer, so it has a copy of its body.
pub struct StatementRequest {
    pub header: Header,
    pub body: Arc<[u8]>,
    pub kind: RequestKind,
    pub known: KnownColumns,
    /// When the request was read, and an estimate of when its client sent it.
    pub received: Instant,
    pub sent: Instant,
    /// The keyspace that was in use when the request came.
    pub keyspace: Option<Arc<str>>,
    pub profile: Profile,
}

/// What the error of a statement says beside its cause.
pub struct ErrorDetails {
    pub class: StatementClass,
    pub consistency: Consistency,
    /// What the statement needed of its replicas, if the error counts those.
    pub requirement: Option<Requirement>,
    pub trace_id: Option<Uuid>,
}

impl StatementRequest {
    pub fn frame(&self) -> Frame<'_> {
        Frame { header: self.header, body: &self.body }
    }

    /// Works out the details of its `error`, audits it, and records its trace if it asks for one.
    #[cold]
    pub fn failure(&self, engine: &Engine, session: &Session, error: &Error) -> ErrorDetails {
        let session = &Session { keyspace: self.keyspace.clone(), ..session.clone() };
        let (request, mut bound) = (self.frame().request(), BoundValues::default());
        let (statement, parameters) = match &request {
            Ok(Request::Query { text, parameters }) => (Some(StatementRef::Text(text)), parameters),
            Ok(Request::Execute { id, parameters, .. }) => (Some(StatementRef::Prepared(id)), parameters),
            Ok(Request::Batch(batch)) => (None, &batch.parameters),
            _ => return ErrorDetails::default(),
        };
        engine.audit_failure(session, statement, error);
        bound.extend(&parameters.values);
        let (options, _profile) = (&bound.options(parameters, false), self.profile.make_current());
        let requirement = || match &request {
            Ok(Request::Batch(batch)) => {
                let bound = BoundValues::of_batch(batch);
                engine.requirement_of_batch(session, batch_kind(batch), &bound.entries(batch), options)
            }
            _ => engine.requirement_of(session, statement?, options),
        };
        let requirement = reply::counts_replicas(error).then(|| catch_unwind(AssertUnwindSafe(requirement)).ok()?);
        let traced = statement.map_or(Traced::Batch(options), |statement| Traced::Statement(statement, options));
        ErrorDetails {
            class: class_of(engine, statement),
            consistency: parameters.consistency,
            requirement: requirement.flatten(),
            trace_id: self
                .header
                .tracing()
                .then(|| engine.trace(session, traced, self.received.elapsed(), Some(error))),
        }
    }
}

impl Default for ErrorDetails {
    fn default() -> Self {
        Self { class: StatementClass::Write, consistency: Consistency::One, requirement: None, trace_id: None }
    }
}

/// The class of one statement, or of a batch if there is none.
#[inline]
pub fn class_of(engine: &Engine, statement: Option<StatementRef<'_>>) -> StatementClass {
    statement.map_or(StatementClass::Write, |statement| engine.class_of(statement))
}

/// The start of what `text_of` gives for a request's first statement, and how many statements it has.
pub fn describe(frame: Frame<'_>, text_of: impl FnOnce(StatementRef<'_>) -> Option<String>) -> Option<(String, usize)> {
    let (first, count) = match frame.request().ok()? {
        Request::Query { text, .. } => (StatementRef::Text(text), 1),
        Request::Execute { id, .. } => (StatementRef::Prepared(id), 1),
        Request::Batch(batch) => (statement_of(batch.entries.first()?.statement), batch.entries.len()),
        _ => return None,
    };
    Some((text_of(first)?.chars().take(MAX_DESCRIBED).collect(), count))
}

/// The key of the first partition of a request's first statement, if that may be shown.
pub fn partition_of(engine: &Engine, session: &Session, frame: Frame<'_>) -> Option<String> {
    let (request, mut bound) = (frame.request().ok()?, BoundValues::default());
    let (statement, values, parameters) = match &request {
        Request::Query { text, parameters } => (StatementRef::Text(text), &parameters.values, parameters),
        Request::Execute { id, parameters, .. } => (StatementRef::Prepared(id), &parameters.values, parameters),
        Request::Batch(Batch { entries, parameters, .. }) => {
            (statement_of(entries.first()?.statement), &entries[0].values, parameters)
        }
        _ => return None,
    };
    bound.extend(values);
    unless_panicking(|| engine.partition_of(session, statement, &bound.options(parameters, false)))
}

#[inline]
fn statement_of(statement: BatchStatement<'_>) -> StatementRef<'_> {
    match statement {
        BatchStatement::Text(text) => StatementRef::Text(text),
        BatchStatement::Prepared(id) => StatementRef::Prepared(id),
    }
}

/// Calls `run` with the options of an EXECUTE that is not traced.
#[inline]
pub fn with_options<T>(parameters: &Parameters<'_>, run: impl FnOnce(&Options<'_>) -> T) -> T {
    let mut bound = BoundValues::default();
    bound.extend(&parameters.values);
    run(&bound.options(parameters, false))
}

/// Answers a prepared read from RAM, straight into `encoder`. False if it has to be [`run`] instead.
#[inline]
pub fn run_cached(
    (engine, time): (&Engine, &mut Option<terrace_storage::Timestamp>),
    session: &Session,
    id: &[u8],
    options: &Options<'_>,
    known: KnownColumns,
    stream: i16,
    encoder: &mut Encoder,
) -> bool {
    encoder.try_send(stream, Opcode::Result, &Extras::default(), |version, out| {
        let mut slot = None;
        let count = unless_panicking(|| {
            engine.execute_cached_at(time, session, id, options, out, |columns, out| {
                slot = Some(reply::rows_metadata(columns, known, None).begin_rows(version, out));
            })
        });
        slot.zip(count).map(|(slot, count)| slot.set(count, out)).is_some()
    })
}

/// The group that a write has joined, and the write's warnings.
pub type Joined<'g> = (&'g mut GroupedRequests, Vec<String>);

/// Adds a prepared write to one of the `groups`. `None` if it has to be [`run`] instead.
#[inline]
pub fn execute_in_group<'g>(
    engine: &Engine,
    groups: &'g mut WriteGroups<GroupedRequests>,
    session: &Session,
    id: &[u8],
    options: &Options<'_>,
) -> Option<Joined<'g>> {
    unless_panicking(|| engine.execute_in_group(groups, session, id, options))
}

/// Like [`execute_in_group`], for a BATCH that is not traced.
pub fn batch_in_group<'g>(
    engine: &Engine,
    groups: &'g mut WriteGroups<GroupedRequests>,
    session: &Session,
    batch: &Batch<'_>,
) -> Option<Joined<'g>> {
    let bound = BoundValues::of_batch(batch);
    let (options, entries) = (Options { values: &[], ..bound.options(&batch.parameters, false) }, bound.entries(batch));
    unless_panicking(|| engine.batch_in_group(groups, session, (batch_kind(batch), &entries), &options))
}

/// For a shortcut. After a panic the statement is run in full, which gives its client the error.
#[inline]
fn unless_panicking<T>(shortcut: impl FnOnce() -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(shortcut)).ok()?
}

/// Commits a group of writes.
pub async fn commit(engine: &Engine, group: WriteGroup) -> Result<Response> {
    AssertUnwindSafe(engine.commit(group)).catch_unwind().await.unwrap_or_else(panicked)?;
    Ok(Response { outcome: Outcome::Void, warnings: Vec::new(), trace_id: None })
}

/// Adds a prepared read to a group. False if it has to be [`run`] instead.
#[inline]
pub fn join_read_group(engine: &Engine, group: &mut ReadGroup, id: &[u8], options: &Options<'_>) -> bool {
    unless_panicking(|| engine.join_read_group(group, id, options).then_some(())).is_some()
}

/// Succeeds if a group's reads may be answered by [`run_confirmed`]. No client sees the error.
pub async fn confirm(engine: &Engine, group: ReadGroup) -> Result<Response> {
    match AssertUnwindSafe(engine.confirm(group)).catch_unwind().await {
        Ok(true) => Ok(Response { outcome: Outcome::Void, warnings: Vec::new(), trace_id: None }),
        _ => Err(Error::Overloaded(String::new())),
    }
}

/// Like [`run_cached`], for a read whose group has just been confirmed.
#[inline]
pub fn run_confirmed(
    engine: &Engine,
    session: &Session,
    frame: Frame<'_>,
    known: KnownColumns,
    encoder: &mut Encoder,
) -> bool {
    let Ok(Request::Execute { id, parameters, .. }) = frame.request() else { return false };
    with_options(&parameters, |options| {
        let options = &Options { consistency: terrace_cql::Consistency::One, ..*options };
        run_cached((engine, &mut None), session, id, options, known, frame.header.stream, encoder)
    })
}

/// Has the engine prefetch the rows of the next few requests, and returns how many it looked at.
#[inline]
pub fn prefetch(engine: &Engine, decoder: &Decoder) -> usize {
    if decoder.upcoming().nth(1).is_none() {
        return 0;
    }
    let mut count = 0;
    let frames = decoder.upcoming().take(PREFETCH_DEPTH).inspect(|_| count += 1);
    engine.prefetch(frames.filter(Frame::is_execute).filter_map(|frame| match frame.request() {
        Ok(Request::Execute { id, parameters, .. }) => Some((id, parameters.values.map(|(_, bound)| value(bound)))),
        _ => None,
    }));
    count
}

/// Prepares a statement.
pub fn prepare(engine: &Engine, session: &Session, text: &str, keyspace: Option<&str>) -> Result<Prepared> {
    catch_unwind(AssertUnwindSafe(|| engine.prepare(session, text, keyspace))).unwrap_or_else(panicked)
}

/// Runs the QUERY, EXECUTE or BATCH in a frame.
pub async fn run(engine: &Engine, session: &Session, frame: Frame<'_>) -> Result<Response> {
    let tracing = frame.header.tracing();
    let statement = async {
        let mut bound = BoundValues::default();
        match frame.request() {
            Ok(Request::Query { text, parameters }) => {
                bound.extend(&parameters.values);
                engine.query(session, text, &bound.options(&parameters, tracing)).await
            }
            Ok(Request::Execute { id, parameters, .. }) => {
                bound.extend(&parameters.values);
                engine.execute(session, id, &bound.options(&parameters, tracing)).await
            }
            Ok(Request::Batch(batch)) => run_batch(engine, session, &batch, tracing).await,
            _ => Err(Error::Protocol("The request is not a statement".into())),
        }
    };
    AssertUnwindSafe(statement).catch_unwind().await.unwrap_or_else(panicked)
}

async fn run_batch(engine: &Engine, session: &Session, batch: &Batch<'_>, tracing: bool) -> Result<Response> {
    let bound = BoundValues::of_batch(batch);
    let options = Options { values: &[], ..bound.options(&batch.parameters, tracing) };
    engine.batch(session, batch_kind(batch), &bound.entries(batch), &options).await
}

fn batch_kind(batch: &Batch<'_>) -> BatchKind {
    match batch.kind {
        request::BatchKind::Logged => BatchKind::Logged,
        request::BatchKind::Unlogged => BatchKind::Unlogged,
        request::BatchKind::Counter => BatchKind::Counter,
    }
}

/// The panic hook has already logged the details.
fn panicked<T>(_: Box<dyn Any + Send>) -> Result<T> {
    Err(Error::Server("the request ran into a bug in Terrace; the server's log has the details".into()))
}

#[inline]
fn value(bound: request::Value<'_>) -> Value<'_> {
    match bound {
        request::Value::Bytes(bytes) => Value::Bytes(bytes),
        request::Value::Null => Value::Null,
        request::Value::Unset => Value::Unset,
    }
}

/// Bound values as the engine takes them. A statement of ordinary size needs no allocation.
#[derive(Default)]
struct BoundValues<'a> {
    values: SmallVec<[Value<'a>; 16]>,
    names: Vec<&'a str>,
}

impl<'a> BoundValues<'a> {
    /// The values of all the statements of a batch.
    fn of_batch(batch: &Batch<'a>) -> Self {
        let mut bound = Self::default();
        batch.entries.iter().for_each(|entry| bound.extend(&entry.values));
        bound
    }

    /// The statements of a batch, each with its own values.
    fn entries<'b>(&'b self, batch: &Batch<'b>) -> Vec<BatchEntry<'b>> {
        let mut rest = &self.values[..];
        let mut entries = Vec::with_capacity(batch.entries.len());
        for entry in &batch.entries {
            let values;
            (values, rest) = rest.split_at(entry.values.len());
            entries.push(BatchEntry { statement: statement_of(entry.statement), values });
        }
        entries
    }

    #[inline]
    fn extend(&mut self, values: &Values<'a>) {
        for (name, bound) in values.clone() {
            self.names.extend(name);
            self.values.push(value(bound));
        }
    }

    #[inline]
    fn options<'b>(&'b self, parameters: &Parameters<'b>, tracing: bool) -> Options<'b> {
        let level = |level: Consistency| terrace_cql::Consistency::from_code(level as u16).unwrap_or_default();
        Options {
            values: &self.values,
            names: &self.names,
            consistency: level(parameters.consistency),
            serial_consistency: parameters.serial_consistency.map(level),
            page_size: parameters.page_size.map(u32::cast_signed),
            paging_state: parameters.paging_state,
            timestamp: parameters.timestamp,
            now_in_seconds: parameters.now_in_seconds.map(i64::from),
            keyspace: parameters.keyspace,
            tracing,
        }
    }
}
