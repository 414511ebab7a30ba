//! What the commit log holds.
//!
//! ```text
//! record = [3 time:u64] (0 mutation | 1 command | 2 external record)
//! ```
//!
//! On a standalone node the first record of a frame has the time of the commit, for a restore to a point in time.

use std::sync::Arc;

use crate::command::Command;
use crate::model::{Namespace, Timestamp};
use crate::mutation::Mutation;
use crate::segmented_log::{Frame, LogOffset};

const MUTATION: u8 = 0;
const COMMAND: u8 = 1;
const NOTE: u8 = 2;
const TIME: u8 = 3;

/// Is shown each external record during replay, and returns its [`ExternalRecord::writes`], or `None` if it is damaged.
/// It may leave out the writes before [`Database::first_unflushed`](crate::Database::first_unflushed).
pub type RecordDecoder<'a> = &'a mut dyn FnMut(LogOffset, &[u8]) -> Option<Vec<(Namespace, Arc<Mutation>)>>;

/// One record of the commit log.
pub enum Record {
    /// A write.
    Mutation(Mutation),
    /// A change to tables and metadata.
    Command(Command),
    /// A record that only the layer above understands.
    Note(ExternalRecord),
}

/// Bytes that only the layer above understands, and the writes that they stand for.
pub struct ExternalRecord {
    /// The bytes that are logged.
    pub bytes: Vec<u8>,
    /// The mutations that are applied at the record's position, each to the trees of a namespace. They are not logged:
    /// during replay a [`RecordDecoder`] gives them again.
    pub writes: Vec<(Namespace, Arc<Mutation>)>,
}

impl Record {
    /// About the bytes that the record takes in the log. Commands are few, and count as nothing.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Mutation(mutation) => mutation.encoded().len() + 8,
            Self::Note(note) => note.bytes.len() + 8,
            Self::Command(_) => 0,
        }
    }

    pub(crate) fn add_to(&self, frame: &mut Frame, time: Option<Timestamp>) {
        let time = time.map(Timestamp::to_le_bytes);
        let (tag, time): (&[u8], &[u8]) = time.as_ref().map_or((&[], &[]), |time| (&[TIME], time));
        match self {
            Self::Mutation(mutation) => frame.push(&[tag, time, &[MUTATION], mutation.encoded()]),
            Self::Command(command) => frame.push(&[tag, time, &[COMMAND], &command.encode()]),
            Self::Note(note) => frame.push(&[&[NOTE], &note.bytes]),
        }
    }

    /// The time of an encoded record if it has one, and the rest of it.
    pub(crate) fn split_time(bytes: &[u8]) -> (Option<Timestamp>, &[u8]) {
        let timed = bytes.strip_prefix(&[TIME]).and_then(|rest| rest.split_first_chunk());
        timed.map_or((None, bytes), |(time, rest)| (Some(Timestamp::from_le_bytes(*time)), rest))
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        match Self::split_time(bytes).1.split_first()? {
            (&MUTATION, rest) => Mutation::decode(rest).map(Self::Mutation),
            (&COMMAND, rest) => Command::decode(rest).map(Self::Command),
            (&NOTE, rest) => Some(Self::Note(ExternalRecord { bytes: rest.to_vec(), writes: Vec::new() })),
            _ => None,
        }
    }

    /// The payload of an encoded record, if it is an external one.
    pub(crate) fn external_bytes(bytes: &[u8]) -> Option<&[u8]> {
        bytes.strip_prefix(&[NOTE])
    }
}
