//! The admin port: `routes` serves it, `client` is `terrace admin`, and `status` and `cache` are the reports that
//! they share. `page` shows those in a browser, with a `chart`.

mod cache;
mod chart;
mod client;
mod page;
mod routes;
mod status;

pub use client::{Arguments, run};
pub use routes::{Admin, Node};
