//! A database server that speaks Cassandra's protocol and CQL.

fn main() {}
