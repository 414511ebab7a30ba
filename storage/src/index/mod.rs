//! What storage knows of secondary indexes, whether their parts lie in a memtable or in an SSTable.
//!
//! An index is a function that the layer above supplies (`definition`), which draws terms or a vector from a row. Each
//! memtable and each file has its own *part* of every index, made from its own rows and dropped with them. A part maps
//! terms to `row_key`s, or holds `vector`s. A newer part may have overwritten a row, so a part only names candidates.
//!
//! Definitions are not stored. A memtable or a file that lacks a part is scanned in its place, until a flush or a
//! compaction has replaced it. So an index answers rightly from the moment it is defined.

mod definition;
mod request;
mod row_key;
mod terms;
pub(crate) mod vector;

pub(crate) use definition::IndexSet;
pub use definition::{IndexDefinition, IndexId, IndexShape, TermFunction};
pub use request::{Match, Nearest, Search, SearchPage};
pub use row_key::RowKey;
pub use terms::{TermCondition, TermRange};
pub use vector::Metric;
