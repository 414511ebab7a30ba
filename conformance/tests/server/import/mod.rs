//! `terrace import`.

mod answers;
mod files;
mod fixtures;
mod live;
mod over_cql;
mod workload;
