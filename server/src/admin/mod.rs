//! The admin port: `routes` serves it, `client` is `terrace admin`, and `status` and `cache` are the reports that
//! they share. `page` shows those in a browser, with a `chart`. The `guard` asks for what `credential` finds.

mod cache;
mod chart;
mod client;
mod credential;
mod guard;
mod page;
mod routes;
mod status;

pub use client::{Arguments, run};
pub use guard::Guard;
pub use routes::{Admin, Node};
