//! What the commit log holds.
//!
//! ```text
//! record = 0 mutation | 1 command
//! ```

use crate::command::Command;
use crate::log::Frame;
use crate::mutation::Mutation;

const MUTATION: u8 = 0;
const COMMAND: u8 = 1;

pub(super) enum Record {
    Mutation(Mutation),
    Command(Command),
}

impl Record {
    /// About the bytes that it takes in the log. Commands are few, and count as nothing.
    pub fn size(&self) -> usize {
        match self {
            Self::Mutation(mutation) => mutation.encoded().len() + 8,
            Self::Command(_) => 0,
        }
    }

    pub fn add_to(&self, frame: &mut Frame) {
        match self {
            Self::Mutation(mutation) => frame.push(&[&[MUTATION], mutation.encoded()]),
            Self::Command(command) => frame.push(&[&[COMMAND], &command.encode()]),
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&MUTATION, rest) => Mutation::decode(rest).map(Self::Mutation),
            (&COMMAND, rest) => Command::decode(rest).map(Self::Command),
            _ => None,
        }
    }
}
