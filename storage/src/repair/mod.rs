//! Finding damage. In an open database the `scrubber` reads files, and a `digest` sums up a tree's rows. For one that is not
//! open, `verify` finds damage, and `salvage` keeps what can be read.

mod digest;
mod salvage;
mod scrubber;
mod verify;

pub(crate) use digest::digest;
pub use salvage::salvage;
pub(crate) use scrubber::Scrubber;
pub(crate) use verify::Inspection;
pub use verify::{Damage, Loss, Report, verify};
