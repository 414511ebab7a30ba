//! ERROR: a code, a message, and fields that depend on the code.
//!
//! Drivers throw on a code that is newer than their version, so such an error is sent as the nearest older one.

use std::net::IpAddr;

use super::Response;
use crate::notation::Writer;
use crate::{Consistency, Opcode, Version};

/// The answer to a request that failed.
#[derive(Clone, Copy, Debug)]
pub struct Error<'a> {
    /// What kind of failure it is.
    pub kind: ErrorKind<'a>,
    /// What to tell the user.
    pub message: &'a str,
}

/// How far a request fell short of its consistency level.
#[derive(Clone, Copy, Debug)]
pub struct Replicas {
    /// The level asked for.
    pub consistency: Consistency,
    /// How many replicas answered, or were alive.
    pub received: i32,
    /// How many replicas had to answer.
    pub required: i32,
}

/// The kind of write that failed, from which a driver decides whether to retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteType {
    /// One statement.
    Simple,
    /// A logged batch, after it was logged.
    Batch,
    /// An unlogged batch.
    UnloggedBatch,
    /// A counter update.
    Counter,
    /// A logged batch, before it was logged.
    BatchLog,
    /// A conditional write.
    Cas,
}

/// The error codes, with their fields. `failures` lists replicas with the code of each one's reason.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the fields are the specification's, and each variant explains its own")]
pub enum ErrorKind<'a> {
    /// A fault in the server.
    Server,
    /// The client broke the protocol. Some drivers close the connection on this.
    Protocol,
    /// The login failed.
    BadCredentials,
    /// Too few replicas are alive to try.
    Unavailable(Replicas),
    /// The server is too busy to try.
    Overloaded,
    /// The node is still joining.
    Bootstrapping,
    /// TRUNCATE failed.
    Truncate,
    /// A write was not acknowledged in time; a conditional one lost to `contentions` competing writes.
    WriteTimeout { replicas: Replicas, write_type: WriteType, contentions: u16 },
    /// A read was not answered in time; `data_present` if the replica asked for the data did answer.
    ReadTimeout { replicas: Replicas, data_present: bool },
    /// Replicas failed to read.
    ReadFailure { replicas: Replicas, failures: &'a [(IpAddr, u16)], data_present: bool },
    /// The function of this keyspace, name and argument types failed.
    FunctionFailure { keyspace: &'a str, function: &'a str, arguments: &'a [String] },
    /// Replicas failed to write.
    WriteFailure { replicas: Replicas, failures: &'a [(IpAddr, u16)], write_type: WriteType },
    /// There is no room for change data capture.
    CdcWriteFailure,
    /// A conditional write may or may not take effect.
    CasWriteUnknown(Replicas),
    /// The statement does not parse.
    Syntax,
    /// The user may not do this.
    Unauthorized,
    /// The statement parses, but cannot be run.
    Invalid,
    /// An option of a keyspace or table is wrong.
    Config,
    /// The table exists already; or the keyspace, if `table` is empty.
    AlreadyExists { keyspace: &'a str, table: &'a str },
    /// No statement is prepared under this id.
    Unprepared(&'a [u8]),
}

impl ErrorKind<'_> {
    /// The code on the wire.
    pub fn code(&self) -> i32 {
        match self {
            Self::Server => 0x0000,
            Self::Protocol => 0x000A,
            Self::BadCredentials => 0x0100,
            Self::Unavailable(_) => 0x1000,
            Self::Overloaded => 0x1001,
            Self::Bootstrapping => 0x1002,
            Self::Truncate => 0x1003,
            Self::WriteTimeout { .. } => 0x1100,
            Self::ReadTimeout { .. } => 0x1200,
            Self::ReadFailure { .. } => 0x1300,
            Self::FunctionFailure { .. } => 0x1400,
            Self::WriteFailure { .. } => 0x1500,
            Self::CdcWriteFailure => 0x1600,
            Self::CasWriteUnknown(_) => 0x1700,
            Self::Syntax => 0x2000,
            Self::Unauthorized => 0x2100,
            Self::Invalid => 0x2200,
            Self::Config => 0x2300,
            Self::AlreadyExists { .. } => 0x2400,
            Self::Unprepared(_) => 0x2500,
        }
    }

    /// This error as `version` can express it.
    fn known_to(self, version: Version) -> Self {
        match (self, version) {
            (Self::ReadFailure { replicas, data_present, .. }, Version::V3) => {
                Self::ReadTimeout { replicas, data_present }
            }
            (Self::WriteFailure { replicas, write_type, .. }, Version::V3) => {
                Self::WriteTimeout { replicas, write_type, contentions: 0 }
            }
            (Self::CasWriteUnknown(replicas), Version::V3 | Version::V4) => {
                Self::WriteTimeout { replicas, write_type: WriteType::Cas, contentions: 0 }
            }
            (Self::FunctionFailure { .. }, Version::V3) | (Self::CdcWriteFailure, Version::V3 | Version::V4) => {
                Self::Invalid
            }
            _ => self,
        }
    }
}

impl Response for Error<'_> {
    const OPCODE: Opcode = Opcode::Error;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        let kind = self.kind.known_to(version);
        out.int(kind.code());
        out.string(self.message);
        match kind {
            ErrorKind::Unavailable(replicas) => {
                out.short(replicas.consistency as u16);
                out.int(replicas.required);
                out.int(replicas.received);
            }
            ErrorKind::WriteTimeout { replicas, write_type, contentions } => {
                replicas.encode(out);
                out.string(write_type.name());
                if version >= Version::V5 && write_type == WriteType::Cas {
                    out.short(contentions);
                }
            }
            ErrorKind::ReadTimeout { replicas, data_present } => {
                replicas.encode(out);
                out.push(data_present.into());
            }
            ErrorKind::ReadFailure { replicas, failures, data_present } => {
                replicas.encode(out);
                encode_failures(failures, version, out);
                out.push(data_present.into());
            }
            ErrorKind::WriteFailure { replicas, failures, write_type } => {
                replicas.encode(out);
                encode_failures(failures, version, out);
                out.string(write_type.name());
            }
            ErrorKind::FunctionFailure { keyspace, function, arguments } => {
                out.string(keyspace);
                out.string(function);
                out.string_list(arguments);
            }
            ErrorKind::CasWriteUnknown(replicas) => replicas.encode(out),
            ErrorKind::AlreadyExists { keyspace, table } => {
                out.string(keyspace);
                out.string(table);
            }
            ErrorKind::Unprepared(id) => out.short_bytes(id),
            _ => {}
        }
    }
}

impl Replicas {
    fn encode(self, out: &mut Vec<u8>) {
        out.short(self.consistency as u16);
        out.int(self.received);
        out.int(self.required);
    }
}

impl WriteType {
    fn name(self) -> &'static str {
        match self {
            Self::Simple => "SIMPLE",
            Self::Batch => "BATCH",
            Self::UnloggedBatch => "UNLOGGED_BATCH",
            Self::Counter => "COUNTER",
            Self::BatchLog => "BATCH_LOG",
            Self::Cas => "CAS",
        }
    }
}

/// Before v5, only the number of failures is sent.
fn encode_failures(failures: &[(IpAddr, u16)], version: Version, out: &mut Vec<u8>) {
    out.int(failures.len() as i32);
    if version >= Version::V5 {
        for &(replica, reason) in failures {
            out.inetaddr(replica);
            out.short(reason);
        }
    }
}
