//! The messages that a client sends. They borrow their text and values from the frame.
//!
//! As in Cassandra, unknown flags and bytes after the last field are ignored.

mod batch;
mod parameters;
mod startup;
mod values;

pub use batch::{Batch, BatchEntry, BatchKind, BatchStatement};
pub use parameters::Parameters;
pub use startup::Startup;
pub use values::{Value, Values};

use crate::framing::header::CUSTOM_PAYLOAD;
use crate::notation::Reader;
use crate::{Frame, Malformed, Version};

/// Named, opaque values that may accompany any message from v4 on.
pub type CustomPayload<'a> = Vec<(&'a str, Option<&'a [u8]>)>;

/// A request.
#[derive(Clone, Debug)]
pub enum Request<'a> {
    /// Opens the session.
    Startup(Startup<'a>),
    /// Asks what STARTUP may choose. Also the heartbeat.
    Options,
    /// A step of the login, with the client's SASL token.
    AuthResponse(Option<&'a [u8]>),
    /// Subscribes the connection to events.
    Register(Vec<EventType>),
    /// Runs a statement given as text.
    Query {
        /// The statement.
        text: &'a str,
        /// How to run it.
        parameters: Parameters<'a>,
    },
    /// Prepares a statement.
    Prepare {
        /// The statement.
        text: &'a str,
        /// The keyspace to use in place of the connection's (v5).
        keyspace: Option<&'a str>,
    },
    /// Runs a prepared statement.
    Execute {
        /// The statement's id.
        id: &'a [u8],
        /// The id of the result columns that the client knows (v5).
        result_metadata_id: Option<&'a [u8]>,
        /// How to run it.
        parameters: Parameters<'a>,
    },
    /// Runs several writes together.
    Batch(Batch<'a>),
}

/// A class of events that a client can register for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventType {
    /// A node joined or left.
    TopologyChange,
    /// A node went up or down.
    StatusChange,
    /// The schema changed.
    SchemaChange,
}

impl EventType {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::TopologyChange => "TOPOLOGY_CHANGE",
            Self::StatusChange => "STATUS_CHANGE",
            Self::SchemaChange => "SCHEMA_CHANGE",
        }
    }

    fn decode(body: &mut Reader<'_>) -> Result<Self, Malformed> {
        let name = body.string()?;
        [Self::TopologyChange, Self::StatusChange, Self::SchemaChange]
            .into_iter()
            .find(|known| name.eq_ignore_ascii_case(known.name()))
            .ok_or(Malformed::EventType)
    }
}

const EXECUTE: u8 = 0x0A;

impl<'a> Frame<'a> {
    /// Whether it is an EXECUTE, without decoding it.
    pub fn is_execute(&self) -> bool {
        self.header.opcode == EXECUTE
    }

    /// Decodes the request in this frame.
    pub fn request(&self) -> Result<Request<'a>, Malformed> {
        const PREPARE_WITH_KEYSPACE: i32 = 0x01;

        let version = self.header.version;
        let body = &mut Reader(self.body);
        self.read_custom_payload(body)?;
        Ok(match self.header.opcode {
            0x01 => Request::Startup(Startup::decode(body, version)?),
            0x05 => Request::Options,
            0x07 => Request::Query { text: body.long_string()?, parameters: Parameters::decode(body, version)? },
            0x09 => {
                let text = body.long_string()?;
                let flags = if version >= Version::V5 { body.int()? } else { 0 };
                Request::Prepare { text, keyspace: body.optional(flags & PREPARE_WITH_KEYSPACE != 0, Reader::string)? }
            }
            EXECUTE => Request::Execute {
                id: body.short_bytes()?,
                result_metadata_id: body.optional(version >= Version::V5, Reader::short_bytes)?,
                parameters: Parameters::decode(body, version)?,
            },
            0x0B => Request::Register(body.list(EventType::decode)?),
            0x0D => Request::Batch(Batch::decode(body, version)?),
            0x0F => Request::AuthResponse(body.bytes()?),
            opcode => return Err(Malformed::Opcode(opcode)),
        })
    }

    /// Decodes the custom payload that precedes the request; empty if there is none.
    pub fn custom_payload(&self) -> Result<CustomPayload<'a>, Malformed> {
        self.read_custom_payload(&mut Reader(self.body))
    }

    #[inline]
    fn read_custom_payload(&self, body: &mut Reader<'a>) -> Result<CustomPayload<'a>, Malformed> {
        if self.header.flags & CUSTOM_PAYLOAD == 0 {
            Ok(Vec::new())
        } else if self.header.version < Version::V4 {
            Err(Malformed::CustomPayload)
        } else {
            body.list(|body| Ok((body.string()?, body.bytes()?)))
        }
    }
}
