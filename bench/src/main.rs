//! Benchmarks for Terrace and any other CQL server.

fn main() {}
