//! Cassandra's native protocol, versions 3 to 5, as pure encoding and decoding.
