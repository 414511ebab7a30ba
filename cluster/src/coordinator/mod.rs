//! Takes a request of the engine to the groups that it concerns.
//!
//! `store` is the engine's way in. Each `read`, `write` and `latch`, and each change to the `schema`, is one or more
//! `errand`s. A `batch` that spans groups is logged first, and `truncate` keeps it from coming back.
//! `answer` is the other end, on the node that is asked.

mod batch_log;
mod handler;
mod latch;
mod read;
mod router;
mod schema;
mod store;
mod truncate;
mod write;
