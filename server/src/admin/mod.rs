//! The admin port (HTTP), and its client.
//!
//! - `routes` serves the port for a `node`. `actions` are the routes that change something, `auth` checks their
//!   credentials, and `error` is how any of them fails.
//! - `command` is `terrace admin`. Its `client` makes the requests, with what `credential` finds.
//! - `status`, `backups`, `cache`, `snapshots` and `thresholds` are the messages between the two. `report` shows them as text, and
//!   `page` as a web page with a `chart`.

mod actions;
mod auth;
mod backups;
mod cache;
mod chart;
mod client;
mod command;
mod credential;
mod error;
mod node;
mod page;
mod repair;
mod report;
mod routes;
mod snapshots;
mod status;
mod thresholds;

pub use auth::AdminAuth;
pub use command::{Arguments, run};
pub use node::{Node, Phase};
pub use routes::AdminServer;
