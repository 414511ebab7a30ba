//! Events, and the schema change that is both an event and the result of the statement that made it.

use std::net::SocketAddr;

use super::Response;
use super::result::SCHEMA_CHANGE;
use crate::notation::Writer;
use crate::request::EventType;
use crate::{Opcode, Version};

/// The stream that events are sent on.
pub const EVENT_STREAM: i16 = -1;

/// Something that clients can register to hear about. A node is named by its CQL address.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// A node joined the cluster.
    NewNode(SocketAddr),
    /// A node left the cluster.
    RemovedNode(SocketAddr),
    /// A node began to serve.
    Up(SocketAddr),
    /// A node stopped serving.
    Down(SocketAddr),
    /// The schema changed.
    Schema(SchemaChange<'a>),
}

impl Response for Event<'_> {
    const OPCODE: Opcode = Opcode::Event;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        let (class, change, node) = match self {
            Self::NewNode(node) => (EventType::TopologyChange, "NEW_NODE", node),
            Self::RemovedNode(node) => (EventType::TopologyChange, "REMOVED_NODE", node),
            Self::Up(node) => (EventType::StatusChange, "UP", node),
            Self::Down(node) => (EventType::StatusChange, "DOWN", node),
            Self::Schema(change) => {
                out.string(EventType::SchemaChange.name());
                return change.encode_fields(version, out);
            }
        };
        out.string(class.name());
        out.string(change);
        out.inetaddr(node.ip());
        out.int(node.port().into());
    }
}

/// A change to the schema. As a [`Response`], it is the result of the statement that made it.
#[derive(Clone, Copy, Debug)]
pub struct SchemaChange<'a> {
    /// What happened.
    pub change: Change,
    /// The keyspace in which it happened.
    pub keyspace: &'a str,
    /// The part of the schema that changed.
    pub target: Target<'a>,
}

/// What happened to a part of the schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It was created.
    Created,
    /// It was altered.
    Updated,
    /// It was dropped.
    Dropped,
}

/// A part of a keyspace's schema.
#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    /// The keyspace itself.
    Keyspace,
    /// The table of this name.
    Table(&'a str),
    /// The user-defined type of this name.
    Type(&'a str),
    /// The function of this name and these argument types.
    Function(&'a str, &'a [String]),
    /// The aggregate of this name and these argument types.
    Aggregate(&'a str, &'a [String]),
}

impl SchemaChange<'_> {
    fn encode_fields(&self, version: Version, out: &mut Vec<u8>) {
        let (target, name, arguments) = match self.target {
            Target::Keyspace => ("KEYSPACE", None, None),
            Target::Table(name) => ("TABLE", Some(name), None),
            Target::Type(name) => ("TYPE", Some(name), None),
            // v3 knows neither, so it is told that the keyspace changed.
            Target::Function(..) | Target::Aggregate(..) if version < Version::V4 => {
                return Self { change: Change::Updated, target: Target::Keyspace, ..*self }.encode_fields(version, out);
            }
            Target::Function(name, arguments) => ("FUNCTION", Some(name), Some(arguments)),
            Target::Aggregate(name, arguments) => ("AGGREGATE", Some(name), Some(arguments)),
        };
        out.string(match self.change {
            Change::Created => "CREATED",
            Change::Updated => "UPDATED",
            Change::Dropped => "DROPPED",
        });
        out.string(target);
        out.string(self.keyspace);
        if let Some(name) = name {
            out.string(name);
        }
        if let Some(arguments) = arguments {
            out.string_list(arguments);
        }
    }
}

impl Response for SchemaChange<'_> {
    const OPCODE: Opcode = Opcode::Result;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        out.int(SCHEMA_CHANGE);
        self.encode_fields(version, out);
    }
}
