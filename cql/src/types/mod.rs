//! CQL types, and what can be done with their values.
//!
//! A value is always a byte string in Cassandra's serialized form. It is checked once, where it enters
//! ([`Type::normalize`]); everything else assumes a valid value, and gives some answer without panicking for others.
//! Most types also have an *empty* value, of no bytes, which is not null and sorts first.

pub mod calendar;
pub mod cells;
mod compare;
mod custom;
mod digits;
mod duration;
mod format;
pub mod json;
mod model;
mod names;
pub mod number;
pub mod ordered;
pub mod packed;
mod parse;
mod size;
#[cfg(test)]
mod tests;
mod timestamp;
pub mod timeuuid;
mod validate;
mod widening;

pub use custom::CustomType;
pub use duration::Duration;
pub use model::{Field, Type, UserType};
pub use names::{CLASS_PACKAGE, NATIVE_TYPES};
pub(crate) use parse::split_at_colons;
pub use size::{check_value_size, collect_parts};
