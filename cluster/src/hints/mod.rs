//! Read hints: a replica tells the others what it has read, so that their caches are warm when reads come to them.
//!
//! A replica notes each read on its `pad`. The node `send`s the pads every so often, and the receiver `replay`s them.
//! None of it is logged or sent twice, and every step drops hints rather than hold up a request.

mod pad;
mod replay;
mod send;

use std::time::Duration;

pub use pad::{Batch, Pad, Sieve};
pub use replay::{Backlog, Purpose};

/// The settings under `hints`.
#[derive(Clone, Copy)]
pub struct Hints {
    /// Who is sent this node's hints.
    pub to: Audience,
    /// How long they are gathered.
    pub period: Duration,
    /// A replica that has gathered this many has them sent at once.
    pub entries: usize,
    /// The percentage of others' hints that this node applies.
    pub share: u8,
    /// For how long at most a new replica on this node is only hinted, before it takes over.
    pub warm_up: Duration,
}

/// Which other replicas are sent hints. Unless it is `None`, those that are about to take over always are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// Every one.
    All,
    /// The one that would lead next.
    One,
    /// One in each rack.
    Rack,
    /// No hints are gathered.
    None,
}
