//! A received frame, and the decoding of its body as a request.

use super::{Batch, CustomPayload, EventType, Parameters, Request, Startup};
use crate::header::CUSTOM_PAYLOAD;
use crate::notation::Reader;
use crate::{Header, Malformed, Version};

const EXECUTE: u8 = 0x0A;

/// A request that has been received whole and decompressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The frame's header.
    pub header: Header,
    /// The frame's body.
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Whether the frame is an EXECUTE, without decoding it.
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
