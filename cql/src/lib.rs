//! CQL for Terrace: types, parser, schema, planner, executor and system tables.
