//! The admin port: `routes` serves it, `client` is `terrace admin`, and `status` is the report that they share.

mod client;
mod routes;
mod status;

pub use client::{Arguments, run};
pub use routes::{Admin, Node};
