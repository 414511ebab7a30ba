//! The engine over an in-memory database: what golden scripts cannot show, such as large data, restarts and limits.

#![cfg(test)]

mod access;
mod allocations;
mod compaction;
mod in_lists;
mod indexes;
mod latch_groups;
mod limits;
mod many_tables;
mod newer_syntax;
mod node;
mod paging;
mod prepared;
mod schema;
mod shortcuts;
mod simulation;
mod timestamps;
mod vectors;
mod views;
mod writes;
