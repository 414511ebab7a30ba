//! What terms and functions share: the receivers of values (`column_spec`), what may be assigned to a receiver (`fit`),
//! and the `values` of one execution.

mod column_spec;
mod fit;
mod values;

pub use column_spec::ColumnSpec;
pub(crate) use column_spec::check_specs_size;
pub use fit::{Assignable, Fit};
pub use values::{Env, Value};
