//! What the commit log holds.
//!
//! ```text
//! record = 0 mutation | 1 command | 2 note
//! ```

use std::sync::Arc;

use crate::command::Command;
use crate::log::Frame;
use crate::model::Area;
use crate::mutation::Mutation;

const MUTATION: u8 = 0;
const COMMAND: u8 = 1;
const NOTE: u8 = 2;

/// One record of the commit log.
pub enum Record {
    /// A write.
    Mutation(Mutation),
    /// A change to tables and metadata.
    Command(Command),
    /// Something that the layer above has to remember.
    Note(Note),
}

/// Bytes that only the layer above understands, and the writes that they stand for.
pub struct Note {
    /// What is logged.
    pub bytes: Vec<u8>,
    /// What is applied at its position, each mutation to its tables' trees in an area. They are not logged: at a start,
    /// an [`Interpreter`](crate::Interpreter) gives them again.
    pub writes: Vec<(Area, Arc<Mutation>)>,
}

impl Record {
    /// About the bytes that it takes in the log. Commands are few, and count as nothing.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Mutation(mutation) => mutation.encoded().len() + 8,
            Self::Note(note) => note.bytes.len() + 8,
            Self::Command(_) => 0,
        }
    }

    pub(super) fn add_to(&self, frame: &mut Frame) {
        match self {
            Self::Mutation(mutation) => frame.push(&[&[MUTATION], mutation.encoded()]),
            Self::Command(command) => frame.push(&[&[COMMAND], &command.encode()]),
            Self::Note(note) => frame.push(&[&[NOTE], &note.bytes]),
        }
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&MUTATION, rest) => Mutation::decode(rest).map(Self::Mutation),
            (&COMMAND, rest) => Command::decode(rest).map(Self::Command),
            (&NOTE, rest) => Some(Self::Note(Note { bytes: rest.to_vec(), writes: Vec::new() })),
            _ => None,
        }
    }

    /// The bytes of the note that this encodes, if it is one.
    pub(super) fn note_in(bytes: &[u8]) -> Option<&[u8]> {
        bytes.strip_prefix(&[NOTE])
    }
}
