//! The top of the crate: `database` is the public handle, `components` builds its parts and replays the log, `workers`
//! runs its background threads, and `status` reports on it.

mod components;
mod database;
mod status;
mod workers;

pub use database::Database;
pub use status::{Status, TableStatus};
