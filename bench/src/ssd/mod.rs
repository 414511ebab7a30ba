//! Experiments on the SSD tier. Each starts a `terrace` of its own, and sees it only through CQL and the admin port.
//!
//! Each public module is one command. `steady` is the load that `churn` and `restart` share.

pub mod churn;
pub mod crashes;
pub mod forecast;
pub mod hits;
pub mod index;
pub mod restart;
mod steady;
