//! Values as JSON, both ways, in the spellings that Cassandra prints and accepts.

mod read;
mod write;

pub use read::{Object, parse_document};
pub use write::{write_name, write_string};
