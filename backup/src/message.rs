//! What the backups of one node ask of another's. It is sent field by field, and changes only with the cluster's feature level.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use terrace_storage::Timestamp;
use terrace_storage::store::{Archivable, Cursor, LogEvent, Shard};

use crate::layout::RoundName;
use crate::records::{PartInfo, Piece, encode};
use crate::{Error, Result, Status};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Uploads these streams as parts of a round. Returns an [`ArchivedStreams`].
    Archive { marker: u64, round: u64, from: Cursor },
    /// Uploads the files of a shard that the store lacks. Returns an [`UploadedShard`].
    Upload { marker: u64, shard: Shard },
    /// For the coordinator: makes a round now. Returns a [`Checkpoint`].
    Round,
    /// For the coordinator: takes a backup. Returns a [`BackupInfo`](crate::BackupInfo).
    Backup,
    /// From the coordinator. Returns nothing.
    Status(Status),
}

#[derive(Default, Serialize, Deserialize)]
pub struct ArchivedStreams {
    pub end: Cursor,
    pub has_gap: bool,
    /// The commands and the truncations.
    pub events: Vec<LogEvent>,
    pub parts: Vec<PartInfo>,
}

#[derive(Serialize, Deserialize)]
pub struct UploadedShard {
    pub pieces: Vec<Piece>,
    pub batches: Vec<LogEvent>,
    pub uploaded_bytes: u64,
}

/// A state of the archive that has all that was acknowledged before it was asked for.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    pub marker: u64,
    pub round: RoundName,
    pub cursor: Cursor,
    /// No node's clock was further when it was made.
    pub latest_clock: Timestamp,
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Server("a message between backups does not decode".into()))
}

pub async fn call<T: DeserializeOwned>(source: &dyn Archivable, node: u32, request: &Request) -> Result<T> {
    decode(&source.call(node, encode(request)).await?)
}

pub async fn call_coordinator<T: DeserializeOwned>(source: &dyn Archivable, request: &Request) -> Result<T> {
    call(source, source.coordinator().ok_or_else(no_coordinator)?, request).await
}

pub fn no_coordinator() -> Error {
    Error::Overloaded("no node coordinates backups, which takes a majority".into())
}
