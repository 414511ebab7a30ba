//! The native functions, operators, casts and aggregates.
//!
//! `function` is what they have in common, and `resolve` chooses among those of one name. Most have fixed signatures
//! and are listed once, in `builtins`; a *generic* one is instantiated for the types of its arguments.

mod aggregate;
mod arithmetic;
mod builtins;
mod collection;
mod convert;
mod decimal;
mod function;
mod masking;
mod math;
mod numeric;
mod resolve;
mod time;
mod token;
mod vector;

pub use aggregate::Accumulator;
pub use arithmetic::{addition, negate_name, operator_name};
pub use convert::cast_name;
pub use function::Function;
pub use resolve::resolve;
pub use vector::Similarity;
