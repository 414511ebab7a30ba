//! Benchmarks of indexes, views and vector search, beside Cassandra: `indexes` and `vectors`.

pub mod indexes;
mod samples;
mod trial;
pub mod vectors;
