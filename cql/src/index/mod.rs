//! Secondary indexes: legacy, storage-attached and SASI alike.
//!
//! Storage attaches a part of each index to every memtable and SSTable. This module tells it which `terms` a row has, and
//! which of them a condition asks for (`lookup`). The `registry` keeps storage's definitions in step with the schema.
//!
//! An index only narrows a query: the rows that it finds are checked like those of any filtered query.

mod lookup;
mod registry;
mod similarity;
mod terms;

pub(crate) use lookup::{apply_indexes, term_conditions};
pub(crate) use registry::Indexes;
pub(crate) use similarity::{check_vector, similarity_of};
pub(crate) use terms::Terms;
