//! The options after `WITH`: checked as Cassandra checks them, and kept in the form that it echoes.
//!
//! An unknown option, or a value of the wrong shape, is a syntax error. A value out of range, or a
//! mistake inside a map, is a configuration error.

mod caching;
mod compaction;
mod compression;
mod reader;
mod retry;
mod sub_options;
mod table;

pub(super) use reader::Reader;
pub(super) use sub_options::{class_of, is_boolean};
pub(super) use table::{check_fit, for_altered_table, for_new_table, warn};
