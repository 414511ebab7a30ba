//! Materialized views.
//!
//! A view is a table of its own in storage. Each of its rows is a function of one row of the base table (`rule`), and is
//! stored as one cell that is replaced whole (`row`). So a view cannot drift from its table, in whatever order timestamps
//! come: a write reads the rows that it changes, and rewrites what they were and what they become (`derive`).
//!
//! The node that orders a partition's writes does that; see [`terrace_storage::store::ViewRules`]. The `registry` keeps the
//! rules in step with the schema, and has a `build` go through the rows that a table had before it had the view.

mod build;
mod derive;
mod metrics;
mod registry;
mod row;
mod rule;

pub(crate) use registry::{Views, renew};
pub(crate) use row::base_row;
pub(crate) use rule::check_filter;
