//! The LSM engine of Terrace: commit log, memtables, SSTables, catalogue and row cache.
