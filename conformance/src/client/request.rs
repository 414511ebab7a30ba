//! Builds request frames.

use super::Prepared;
pub use crate::notation::Bound;
use crate::notation::{put_bytes, put_short_bytes};

/// The opcodes of requests.
pub mod opcode {
    #![expect(missing_docs, reason = "the protocol's own names")]
    pub const STARTUP: u8 = 0x01;
    pub const OPTIONS: u8 = 0x05;
    pub const QUERY: u8 = 0x07;
    pub const PREPARE: u8 = 0x09;
    pub const EXECUTE: u8 = 0x0A;
    pub const REGISTER: u8 = 0x0B;
    pub const BATCH: u8 = 0x0D;
    pub const AUTH_RESPONSE: u8 = 0x0F;
}

/// A consistency level. The discriminants are the codes on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "the protocol's own names")]
pub enum Level {
    Any = 0,
    #[default]
    One = 1,
    Two = 2,
    Three = 3,
    Quorum = 4,
    All = 5,
    LocalQuorum = 6,
    EachQuorum = 7,
    Serial = 8,
    LocalSerial = 9,
    LocalOne = 10,
}

/// What QUERY and EXECUTE carry besides the statement.
#[derive(Clone, Debug, Default)]
pub struct Parameters {
    /// How many replicas must answer.
    pub level: Level,
    /// Values by position.
    pub values: Vec<Bound>,
    /// The most rows in a page; none asks for all rows at once.
    pub page_size: Option<i32>,
    /// Where the previous page ended.
    pub paging_state: Option<Vec<u8>>,
    /// The time at which cells are live or expired. Only v5 can send it.
    pub now_in_seconds: Option<i32>,
}

impl Parameters {
    fn put(&self, version: u8, out: &mut Vec<u8>) {
        let mut flags = 0_u32;
        let mut fields = Vec::new();
        if !self.values.is_empty() {
            flags |= 0x01;
            fields.extend((self.values.len() as u16).to_be_bytes());
            self.values.iter().for_each(|value| value.put(&mut fields));
        }
        if let Some(size) = self.page_size {
            flags |= 0x04;
            fields.extend(size.to_be_bytes());
        }
        if let Some(state) = &self.paging_state {
            flags |= 0x08;
            put_bytes(&mut fields, state);
        }
        if let (Some(now), 5) = (self.now_in_seconds, version) {
            flags |= 0x100;
            fields.extend(now.to_be_bytes());
        }
        out.extend((self.level as u16).to_be_bytes());
        out.extend(&flags.to_be_bytes()[if version == 5 { 0 } else { 3 }..]);
        out.extend(fields);
    }
}

/// A whole frame: the 9-byte header, then `body`.
pub fn frame(version: u8, stream: i16, opcode: u8, body: &[u8]) -> Vec<u8> {
    let mut out = vec![version, 0];
    out.extend(stream.to_be_bytes());
    out.push(opcode);
    put_bytes(&mut out, body);
    out
}

/// The body of STARTUP.
pub fn startup(options: &[(&str, &str)]) -> Vec<u8> {
    let mut out = (options.len() as u16).to_be_bytes().to_vec();
    for (key, value) in options {
        put_short_bytes(&mut out, key.as_bytes());
        put_short_bytes(&mut out, value.as_bytes());
    }
    out
}

/// The body of a STARTUP that asks for no compression.
pub fn plain_startup() -> Vec<u8> {
    startup(&[("CQL_VERSION", "3.0.0")])
}

/// The body of AUTH_RESPONSE, with a token of SASL PLAIN.
pub fn credentials(role: &str, password: &str) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, format!("\0{role}\0{password}").as_bytes());
    out
}

/// The body of REGISTER, for one type of event.
pub fn register(event: &str) -> Vec<u8> {
    let mut out = 1_u16.to_be_bytes().to_vec();
    put_short_bytes(&mut out, event.as_bytes());
    out
}

/// The body of QUERY.
pub fn query(version: u8, statement: &str, parameters: &Parameters) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, statement.as_bytes());
    parameters.put(version, &mut out);
    out
}

/// A whole QUERY frame.
pub fn query_frame(version: u8, stream: i16, statement: &str, parameters: &Parameters) -> Vec<u8> {
    frame(version, stream, opcode::QUERY, &query(version, statement, parameters))
}

/// The body of PREPARE.
pub fn prepare(version: u8, statement: &str) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, statement.as_bytes());
    if version == 5 {
        out.extend(0_u32.to_be_bytes());
    }
    out
}

/// The body of EXECUTE.
pub fn execute(version: u8, prepared: &Prepared, parameters: &Parameters) -> Vec<u8> {
    let mut out = Vec::new();
    put_short_bytes(&mut out, &prepared.id);
    if version == 5 {
        put_short_bytes(&mut out, &prepared.result_id);
    }
    parameters.put(version, &mut out);
    out
}
