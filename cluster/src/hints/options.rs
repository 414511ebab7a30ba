//! The settings of read hints.

use std::time::Duration;

/// The settings under `hints`.
#[derive(Clone, Copy)]
pub struct HintOptions {
    /// Which replicas are sent this node's hints.
    pub to: HintRecipients,
    /// How long hints are collected before they are sent.
    pub period: Duration,
    /// A replica that has collected this many has them sent at once.
    pub entries: usize,
    /// The percentage of other nodes' hints that this node applies.
    pub share: u8,
    /// The longest that a new replica on this node only warms its cache, before it becomes a voter.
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
    /// No hints are collected.
    None,
}
