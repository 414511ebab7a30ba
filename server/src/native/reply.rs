//! Encodes the engine's results, errors and events as responses.

use std::net::IpAddr;

use terrace_cql::types::Type;
use terrace_cql::{
    ChangeKind, ChangeTarget, ColumnSpec, Engine, Error, Outcome, Prepared, Requirement, Response, ResultColumns,
    Reuse, SchemaChange, StatementClass, WriteKind,
};
use terrace_protocol::response::{
    self, Change, Column, DataType, ErrorKind, Extras, Native, Replicas, Rows, RowsMetadata, SetKeyspace, Target,
    TypeEncoder, Void, WriteType,
};
use terrace_protocol::{Consistency, Encoder};
use terrace_storage::store::ShortfallKind;
use uuid::Uuid;

use super::statement::ErrorDetails;

/// What a client says that it already knows of a result's columns.
#[derive(Clone, Copy)]
pub struct KnownColumns {
    /// The client asks not to be sent the columns.
    skip: bool,
    /// The id of the columns that the client holds, in an EXECUTE of v5.
    id: Option<[u8; 16]>,
}

impl KnownColumns {
    #[inline]
    pub fn new(skip: bool, id: Option<&[u8]>) -> Self {
        // An id of another length is not one of ours, and neither are sixteen zeros.
        Self { skip, id: id.map(|id| id.try_into().unwrap_or_default()) }
    }
}

/// Sends the result of a statement.
pub fn response(encoder: &mut Encoder, stream: i16, response: &Response, known: KnownColumns) {
    let tracing_id = response.trace_id.map(|id| id.into_bytes());
    let extras = &Extras { tracing_id, warnings: &response.warnings, custom_payload: &[] };
    match &response.outcome {
        Outcome::Void => encoder.send_with(stream, extras, &Void),
        Outcome::Rows(rows) => {
            let metadata = rows_metadata(&rows.columns, known, rows.paging_state.as_deref());
            encoder.send_with(stream, extras, &Rows { metadata, count: rows.count, cells: &rows.cells });
        }
        Outcome::SetKeyspace(keyspace) => encoder.send_with(stream, extras, &SetKeyspace(keyspace)),
        Outcome::SchemaChange(change) => encoder.send_with(stream, extras, &schema_change(change)),
    }
}

/// Sends the result of PREPARE.
pub fn prepared(encoder: &mut Encoder, stream: i16, prepared: &Prepared, trace_id: Option<Uuid>) {
    let response = response::Prepared {
        id: &prepared.id,
        result_metadata_id: &prepared.result.id,
        markers: columns(&prepared.variables),
        partition_key: &prepared.partition_key_markers,
        columns: columns(&prepared.result.columns),
    };
    encoder.send_with(stream, &traced(trace_id), &response);
}

fn traced(trace_id: Option<Uuid>) -> Extras<'static> {
    Extras { tracing_id: trace_id.map(Uuid::into_bytes), ..Extras::default() }
}

/// Whether an error is a timeout or a failure, which says how many replicas had to answer.
pub fn counts_replicas(error: &Error) -> bool {
    match error {
        Error::Shortfall(shortfall) => shortfall.lack != ShortfallKind::Unavailable,
        Error::WriteTimeout(_) | Error::ReadTimeout(_) | Error::WriteFailure(_) | Error::ReadFailure(_) => true,
        _ => false,
    }
}

/// Sends an error, and returns its code. A failure is attributed to this `node`.
pub fn error(
    encoder: &mut Encoder,
    stream: i16,
    error: &Error,
    failure: &ErrorDetails,
    engine: &Engine,
    node: IpAddr,
) -> i32 {
    // The protocol's code of READ_TOO_MANY_TOMBSTONES is 1, and that of an unknown reason 0.
    let reason = terrace_cql::is_too_many_tombstones(error).into();
    let ((replicas, write_type), failures) = (shortfall(error, failure, engine), &[(node, reason)]);
    let write_timeout = ErrorKind::WriteTimeout { replicas, write_type, contentions: 0 };
    let read_timeout = ErrorKind::ReadTimeout { replicas, data_present: false };
    let kind = match error {
        Error::WriteTimeout(_) | Error::WriteFailure(_) | Error::Shortfall(_)
            if failure.class == StatementClass::Truncate =>
        {
            ErrorKind::Truncate
        }
        Error::Server(_) => ErrorKind::Server,
        Error::Protocol(_) => ErrorKind::Protocol,
        Error::Overloaded(_) | Error::Outdated => ErrorKind::Overloaded,
        Error::Shortfall(shortfall) => match shortfall.lack {
            ShortfallKind::Unavailable => ErrorKind::Unavailable(replicas),
            ShortfallKind::Read => read_timeout,
            ShortfallKind::Write(_) => write_timeout,
        },
        Error::WriteTimeout(_) => write_timeout,
        Error::ReadTimeout(_) => read_timeout,
        Error::ReadFailure(_) => ErrorKind::ReadFailure { replicas, failures, data_present: false },
        Error::WriteFailure(_) => ErrorKind::WriteFailure { replicas, failures, write_type },
        Error::FunctionFailure(failure) => ErrorKind::FunctionFailure {
            keyspace: &failure.keyspace,
            function: &failure.function,
            arguments: &failure.argument_types,
        },
        Error::Syntax(_) => ErrorKind::Syntax,
        Error::Unauthorized(_) => ErrorKind::Unauthorized,
        Error::Invalid(_) => ErrorKind::Invalid,
        Error::Config(_) => ErrorKind::Config,
        Error::AlreadyExists { keyspace, table } => ErrorKind::AlreadyExists { keyspace, table },
        Error::Unprepared(id) => ErrorKind::Unprepared(id),
    };
    encoder.send_with(stream, &traced(failure.trace_id), &response::Error { kind, message: &error.to_string() });
    kind.code()
}

/// The replicas that a failed request had and needed, and its kind of write, as Cassandra would give them.
fn shortfall(error: &Error, failure: &ErrorDetails, engine: &Engine) -> (Replicas, WriteType) {
    let (found, required, reported) = match error {
        Error::Shortfall(it) => {
            (it.found, it.required, if let ShortfallKind::Write(kind) = it.lack { Some(kind) } else { None })
        }
        _ => (0, 1, None),
    };
    let Some(mut needed) = failure.requirement else {
        let replicas = Replicas { consistency: failure.consistency, received: found as i32, required: required as i32 };
        return (replicas, write_type(reported.unwrap_or_default()));
    };
    // BATCH promises that the batch will take effect. Only a cluster that has recorded it can say so.
    if needed.kind == WriteKind::Batch && reported != Some(WriteKind::Batch) {
        needed = engine.requirement_of_batch_log();
    }
    let Requirement { kind, consistency, replicas, .. } = needed;
    let consistency = Consistency::from_code(consistency as u16).unwrap_or(failure.consistency);
    (Replicas { consistency, received: found.min(replicas - 1) as i32, required: replicas as i32 }, write_type(kind))
}

fn write_type(kind: WriteKind) -> WriteType {
    match kind {
        WriteKind::Simple => WriteType::Simple,
        WriteKind::Batch => WriteType::Batch,
        WriteKind::BatchLog => WriteType::BatchLog,
        WriteKind::UnloggedBatch => WriteType::UnloggedBatch,
        WriteKind::Counter => WriteType::Counter,
        WriteKind::Conditional => WriteType::Cas,
    }
}

/// What precedes rows. Their columns are left out only if the client asks for that and its copy is surely right.
#[inline]
pub fn rows_metadata<'a>(
    result: &'a ResultColumns,
    known: KnownColumns,
    paging_state: Option<&'a [u8]>,
) -> RowsMetadata<'a, impl ExactSizeIterator<Item = Column<'a, WireType<'a>>> + Clone> {
    let (is_known, new_id) = match (result.reuse, known.id) {
        (Reuse::Never, _) => (false, None),
        (_, Some(id)) if id != result.id => (false, Some(&result.id[..])),
        (Reuse::ById, None) => (false, None),
        _ => (true, None),
    };
    RowsMetadata { columns: columns(&result.columns), skip_columns: known.skip && is_known, new_id, paging_state }
}

fn columns(specs: &[ColumnSpec]) -> impl ExactSizeIterator<Item = Column<'_, WireType<'_>>> + Clone {
    specs.iter().map(|spec| Column {
        keyspace: &spec.keyspace,
        table: &spec.table,
        name: &spec.name,
        data_type: WireType(&spec.ty),
    })
}

pub fn schema_change(change: &SchemaChange) -> response::SchemaChange<'_> {
    response::SchemaChange {
        change: match change.kind {
            ChangeKind::Created => Change::Created,
            ChangeKind::Updated => Change::Updated,
            ChangeKind::Dropped => Change::Dropped,
        },
        keyspace: &change.keyspace,
        target: match &change.target {
            ChangeTarget::Keyspace => Target::Keyspace,
            ChangeTarget::Table(name) => Target::Table(name),
            ChangeTarget::Type(name) => Target::Type(name),
        },
    }
}

/// A CQL type, as metadata spells it.
pub struct WireType<'a>(&'a Type);

impl DataType for WireType<'_> {
    fn encode(&self, encoder: TypeEncoder<'_>) {
        let native = match self.0 {
            Type::Ascii => Native::Ascii,
            Type::BigInt => Native::Bigint,
            Type::Blob => Native::Blob,
            Type::Boolean => Native::Boolean,
            Type::Counter => Native::Counter,
            Type::Date => Native::Date,
            Type::Decimal => Native::Decimal,
            Type::Double => Native::Double,
            Type::Duration => Native::Duration,
            Type::Float => Native::Float,
            Type::Inet => Native::Inet,
            Type::Int => Native::Int,
            Type::SmallInt => Native::Smallint,
            Type::Text => Native::Text,
            Type::Time => Native::Time,
            Type::Timestamp => Native::Timestamp,
            Type::TimeUuid => Native::Timeuuid,
            Type::TinyInt => Native::Tinyint,
            Type::Uuid => Native::Uuid,
            Type::VarInt => Native::Varint,
            Type::List { element, .. } => return encoder.list(Self(element)),
            Type::Set { element, .. } => return encoder.set(Self(element)),
            Type::Map { key, value, .. } => return encoder.map(Self(key), Self(value)),
            Type::Tuple(elements) => return encoder.tuple(elements.iter().map(Self)),
            Type::Udt { definition, .. } => {
                let fields = definition.fields.iter().map(|field| (&*field.name, Self(&field.ty)));
                return encoder.user_defined(&definition.keyspace, &definition.name, fields);
            }
            Type::Vector { .. } | Type::Custom(_) => return encoder.custom(&self.0.class_name()),
        };
        native.encode(encoder);
    }
}
