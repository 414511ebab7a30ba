//! Read hints: a replica tells the others what it has read, so that their caches are warm when reads come to them.
//!
//! A replica notes its reads on its `pad`, but of its hits in RAM only those that pass the `sieve`. Every so often the node
//! `send`s each pad as a `batch`. The receiver `replay`s them, at once or from its `backlog`.
//!
//! None of it is logged or sent twice, and every step drops hints rather than hold up a request.

mod batch;
mod buffer;
mod queue;
mod replay;
mod sampler;
mod send;

use std::time::Duration;

pub use batch::HintBatch;
pub use buffer::HintBuffer;
pub use queue::{WarmingQueue, WarmingReason};
pub use sampler::HitSampler;

/// The settings under `hints`.
#[derive(Clone, Copy)]
pub struct HintOptions {
    /// Who is sent this node's hints.
    pub to: HintRecipients,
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
pub enum HintRecipients {
    /// Every one.
    All,
    /// The one that would lead next.
    One,
    /// One in each rack.
    Rack,
    /// No hints are gathered.
    None,
}
