//! Offline tools for a database that is not open: `verify` finds damage, and `salvage` keeps what can be read.

mod salvage;
mod verify;

pub use salvage::salvage;
pub(crate) use verify::Inspection;
pub use verify::{Damage, Loss, Report, verify};
