//! What terms and functions share: the receivers of values (`column_spec`), what may be assigned to a receiver (`assignability`),
//! and the `values` of one execution.

mod assignability;
mod column_spec;
mod values;

pub use assignability::{Assignable, Fit};
pub use column_spec::ColumnSpec;
pub(crate) use column_spec::check_specs_size;
pub use values::{Env, Value};
