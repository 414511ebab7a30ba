//! Tests of the real `terrace` binary. Each starts a server of its own.

mod admin_access;
mod cache_admin;
mod cdrs_driver;
mod cluster;
mod command_line;
mod durability;
mod faults;
mod fixtures;
mod generated;
mod golden;
mod guardrails;
mod import;
mod kills;
mod limits;
mod logins;
mod malformed;
mod operations;
mod protocol;
mod scylla_driver;
mod scylla_schema;
mod snapshots;
mod storage_chain;
mod support;
mod tls;
mod upgrade;
mod ycsb;
