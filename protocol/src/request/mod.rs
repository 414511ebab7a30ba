//! The messages that a client sends. They borrow their text and values from the frame.
//!
//! As in Cassandra, unknown flags and bytes after the last field are ignored.

mod batch;
pub(crate) mod frame;
mod parameters;
mod startup;
mod values;

pub use batch::{Batch, BatchEntry, BatchKind, BatchStatement};
pub use parameters::Parameters;
pub use startup::Startup;
pub use values::{Value, Values};

use crate::Malformed;
use crate::notation::Reader;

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
