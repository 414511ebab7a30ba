//! The admin port (HTTP), and its client.
//!
//! - `routes` serves the port, through a `tls_listener` if it has TLS. `actions` are the routes that change something, and
//!   `queries` those that look for a cause. `auth` checks credentials, and `error` is how any route fails.
//! - `command` is `terrace admin`, with the commands to `diagnose` and to `control`. Its `client` makes the requests, with what
//!   `credential` finds.
//! - `backups`, `repair`, `scope`, `snapshots` and `thresholds` are messages between the two. `report` shows the status as text,
//!   and `page` as a web page.

mod actions;
mod auth;
mod backups;
mod client;
mod command;
mod control;
mod credential;
mod diagnose;
mod error;
mod page;
mod queries;
mod repair;
mod report;
mod routes;
mod scope;
mod snapshots;
mod thresholds;
mod tls_listener;

pub use auth::AdminAuth;
pub use command::{Arguments, run};
pub use routes::AdminServer;
