//! Restores tables into a running node or cluster.
//!
//! - `request`: what is asked for, and which tables that means.
//! - `saved`: where the tables come from. That is an `archive`, whose log is applied by `replay`, or a local `snapshot`.
//! - `truncations`: what the truncations in an archive have removed.
//! - `run`: the steps.

mod archive;
mod replay;
mod request;
mod run;
mod saved;
mod snapshot;
mod truncations;

pub use request::{IfRows, Name, RestoreReport, RestoreRequest};
pub use run::Restore;
