//! Tests of the engine through its public interface, on the in-memory file system.

mod admission;
mod background;
mod cache;
mod cache_only;
mod catalogue;
mod compaction;
mod concurrency;
mod crashes;
mod damage;
mod forecast;
mod full_disk;
mod log;
mod model;
mod purges;
mod races;
mod rig;
mod salvage;
mod simulation;
mod snapshots;
mod ssd_tier;
mod warm;
mod wide;
mod write_back;
