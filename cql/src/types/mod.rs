//! CQL types, and what can be done with their values.
//!
//! A value is always a byte string in Cassandra's serialized form.

mod model;

pub use model::{Field, NATIVE_TYPES, Type, UserType};
