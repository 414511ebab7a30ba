//! The messages that a server sends. Each is a plain description that borrows its parts, and knows how it is
//! written in every version.

mod data_type;
mod error;
mod event;
mod result;
mod session;

pub use data_type::{DataType, Native, TypeEncoder};
pub use error::{Error, ErrorKind, Replicas, WriteType};
pub use event::{Change, EVENT_STREAM, Event, SchemaChange, Target};
pub use result::{Column, Prepared, RowCount, Rows, RowsMetadata, SetKeyspace, Void};
pub use session::{AuthChallenge, AuthSuccess, Authenticate, Ready, Supported};

use crate::header::{CUSTOM_PAYLOAD, TRACING, WARNING};
use crate::notation::Writer;
use crate::{Opcode, Version};

/// A message that an [`Encoder`](crate::Encoder) can send.
pub trait Response {
    /// The opcode of the message's frame.
    const OPCODE: Opcode;

    /// Appends the message's body.
    fn encode(&self, version: Version, out: &mut Vec<u8>);
}

/// What may precede the body of any response.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras<'a> {
    /// The id under which the request was traced.
    pub tracing_id: Option<[u8; 16]>,
    /// Warnings for the user. Dropped in v3.
    pub warnings: &'a [String],
    /// A custom payload. Dropped in v3.
    pub custom_payload: &'a [(&'a str, Option<&'a [u8]>)],
}

impl Extras<'_> {
    /// Appends what is present, and returns the header flags that announce it.
    #[inline]
    pub(crate) fn encode(&self, version: Version, out: &mut Vec<u8>) -> u8 {
        let mut flags = 0;
        if let Some(id) = &self.tracing_id {
            flags |= TRACING;
            out.raw(id);
        }
        if version >= Version::V4 && !self.warnings.is_empty() {
            flags |= WARNING;
            out.string_list(self.warnings);
        }
        if version >= Version::V4 && !self.custom_payload.is_empty() {
            flags |= CUSTOM_PAYLOAD;
            out.short(self.custom_payload.len() as u16);
            for &(name, value) in self.custom_payload {
                out.string(name);
                out.bytes(value);
            }
        }
        flags
    }
}
