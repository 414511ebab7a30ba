//! A small blocking client of the native protocol, v3 to v5, without compression.
//!
//! Unlike a driver it hides nothing: it does not retry, page or validate, and it can send any bytes.

mod connection;
pub mod request;
mod response;
pub mod segment;

pub use connection::{Connection, Frame};
pub use request::{Bound, Level, Parameters};
pub use response::{Column, ErrorCode, Prepared, Response, Rows};

pub use crate::notation::Reader;
