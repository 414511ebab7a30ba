//! Tests of the real `terrace` binary. Each starts a server of its own.

mod cache_admin;
mod cdrs_driver;
mod command_line;
mod durability;
mod generated;
mod golden;
mod malformed;
mod protocol;
mod scylla_driver;
mod scylla_schema;
mod storage_chain;
mod support;
mod ycsb;
