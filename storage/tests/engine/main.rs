//! Tests of the engine through its public interface, on the in-memory file system.

mod cache;
mod catalogue;
mod compaction;
mod concurrency;
mod damage;
mod model;
mod rig;
mod simulation;
mod wide;
