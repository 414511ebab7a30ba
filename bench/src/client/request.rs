//! Encodes EXECUTE and BATCH in place.

use terrace_conformance::client::request::opcode;
use terrace_conformance::client::{Level, Prepared};

use super::{HEADER_LEN, VERSION};

const WITH_VALUES: u8 = 0x01;
const SKIP_METADATA: u8 = 0x02;
const WITH_TIMESTAMP: u8 = 0x20;
const UNLOGGED: u8 = 1;
const BY_ID: u8 = 1;
const UNSET: i32 = -2;

/// The send buffer, with the request that is being written at its end.
#[derive(Default)]
pub struct RequestBuffer {
    bytes: Vec<u8>,
    opcode: u8,
    /// Where the flags of that request are.
    flags_at: usize,
    level: Level,
}

impl RequestBuffer {
    /// An empty buffer for requests at this level.
    pub fn at(level: Level) -> Self {
        Self { level, ..Self::default() }
    }

    /// Starts an EXECUTE. A value for each of the statement's markers must follow.
    pub fn execute(&mut self, statement: &Prepared) -> &mut Self {
        self.opcode = opcode::EXECUTE;
        self.id(statement);
        self.short(self.level as usize);
        self.flags_at = self.bytes.len();
        self.bytes.push(WITH_VALUES | SKIP_METADATA);
        self.short(statement.variables.len());
        self
    }

    /// Writes an unlogged batch that runs `statement` once for each item, with the values that `bind` gives it.
    pub fn batch<T>(
        &mut self,
        statement: &Prepared,
        items: impl ExactSizeIterator<Item = T>,
        mut bind: impl FnMut(&mut Self, T),
    ) {
        self.opcode = opcode::BATCH;
        self.bytes.push(UNLOGGED);
        self.short(items.len());
        for item in items {
            self.bytes.push(BY_ID);
            self.id(statement);
            self.short(statement.variables.len());
            bind(self, item);
        }
        self.short(self.level as usize);
        self.flags_at = self.bytes.len();
        self.bytes.push(0);
    }

    /// Ends the request with its timestamp, in microseconds.
    pub fn timestamp(&mut self, timestamp: u64) {
        self.bytes[self.flags_at] |= WITH_TIMESTAMP;
        self.bytes.extend(timestamp.to_be_bytes());
    }

    /// Binds the next marker.
    pub fn value(&mut self, value: &[u8]) -> &mut Self {
        self.bytes.extend((value.len() as u32).to_be_bytes());
        self.bytes.extend_from_slice(value);
        self
    }

    /// Binds the next marker to an `int`.
    pub fn int(&mut self, value: u32) -> &mut Self {
        self.value(&value.to_be_bytes())
    }

    /// Binds the next marker to a `bigint` or a `timestamp`.
    pub fn long(&mut self, value: u64) -> &mut Self {
        self.value(&value.to_be_bytes())
    }

    /// Leaves the next marker's column as it is.
    pub fn unset(&mut self) -> &mut Self {
        self.bytes.extend(UNSET.to_be_bytes());
        self
    }

    /// Frames the request that `write` encodes. If `write` returns `None`, the buffer is left as it was.
    pub fn frame<T>(&mut self, stream: u16, write: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let start = self.bytes.len();
        self.bytes.extend([0; HEADER_LEN]);
        let Some(sent) = write(self) else {
            self.bytes.truncate(start);
            return None;
        };
        let [high, low] = stream.to_be_bytes();
        let [a, b, c, d] = ((self.bytes.len() - start - HEADER_LEN) as u32).to_be_bytes();
        self.bytes[start..][..HEADER_LEN].copy_from_slice(&[VERSION, 0, high, low, self.opcode, a, b, c, d]);
        Some(sent)
    }

    /// The encoded requests.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Empties the buffer.
    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    fn id(&mut self, statement: &Prepared) {
        self.short(statement.id.len());
        self.bytes.extend_from_slice(&statement.id);
    }

    fn short(&mut self, number: usize) {
        self.bytes.extend((number as u16).to_be_bytes());
    }
}
