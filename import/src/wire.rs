//! What `terrace import --sstables` asks of a server. Each request is the value of [`terrace_cql::LOAD_STATEMENT`], and its
//! answer the result's only value, so they go through the CQL port with its login and its TLS.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use terrace_cql::{Error, Result};
use uuid::Uuid;

/// The import and the server must have the same.
const VERSION: u8 = 1;

/// A table's keyspace and name.
pub type TableName = (String, String);

/// A table as it was when it was described. A request fails if it has been replaced since.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableRef {
    /// Its keyspace and name.
    pub name: TableName,
    /// Its id in storage.
    pub id: u64,
}

/// All may be repeated. Those that give no answer give an empty one.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Gives the encoded command that defines the table in an empty database.
    Describe(TableName),
    /// Comes before and after files are loaded. Views are built anew, and a backup follows.
    NoteLoad(TableRef),
    /// Adds bytes to a file of a load, or to its listing.
    Append {
        /// Names the load.
        load: Uuid,
        /// The file's number.
        file: u64,
        /// The bytes that the file has so far.
        offset: u64,
        /// The next bytes.
        bytes: Bytes,
        /// With the last bytes, the CRC-32 of the whole file.
        crc: Option<u32>,
    },
    /// Adds the files of a load to a table. Gives [`DONE`], or nothing if it is to be asked again.
    Commit(Uuid, TableRef),
    /// Applies an encoded mutation of that table, as any write is.
    Write(TableRef, Bytes),
    /// Gives [`DONE`] once the views of the table are built.
    AwaitViews(TableRef),
}

/// The answer to a request whose work has ended.
pub const DONE: &[u8] = b"done";

impl Request {
    /// The request's bytes.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).unwrap_or_default()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let request = bytes.strip_prefix(&[VERSION]).and_then(|bytes| postcard::from_bytes(bytes).ok());
        request.ok_or_else(|| Error::Invalid("this is no request of `terrace import` of the server's release".into()))
    }
}
