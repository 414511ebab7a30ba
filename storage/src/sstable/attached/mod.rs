//! A file's parts of its table's indexes. They lie between its index pages and its summary.
//!
//! ```text
//! attachment = section of rows, then a section for each part that is not empty
//! section    = block* directory
//! ```
//!
//! The `rows` section numbers the rows that any part points to. A part of `terms` or of `vectors` names rows by those
//! *ordinals*. The manifest has the `info` that locates each `section`, so a search knows without a read which parts a
//! file has. The `builder` gathers all of it in memory, and a file ends early when that is full.

mod builder;
mod info;
mod rows;
mod section;
mod terms;
mod vectors;

pub(crate) use builder::AttachmentBuilder;
pub(crate) use info::{AttachmentInfo, PartInfo};
pub(crate) use rows::RowTable;
pub(super) use section::{OpenSections, check_sections};
pub(crate) use terms::TermPart;
pub(crate) use vectors::VectorPart;
