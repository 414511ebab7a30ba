//! The latest traced requests, which `system_traces` shows.
//!
//! A trace is recorded whole before its request is answered, so a client that asks for it finds it complete. Traces are
//! kept in memory under one leaf lock, within fixed bounds: the oldest is evicted first.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_storage::Timestamp;
use uuid::Uuid;

use crate::types::timeuuid;

const MAX_TRACES: usize = 1024;
/// The most bytes that are kept of all the parameters of a trace.
const MAX_TEXT: usize = 4096;

/// What happened to one request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trace {
    /// The kind of request, such as `Execute CQL3 query`.
    pub request: String,
    /// The request's `query`, `consistency_level` and so on.
    pub parameters: Vec<(String, String)>,
    /// The id of the role that sent the request, if logins are on.
    pub role: Option<Uuid>,
    /// The client's address.
    pub client: IpAddr,
    /// The address that the request was sent to.
    pub coordinator: SocketAddr,
    /// When the request began.
    pub started_at: Timestamp,
    /// How many microseconds the request took.
    pub duration: i32,
    /// The request's steps, each with the microseconds that had passed by then.
    pub events: Vec<(i32, String)>,
}

/// The latest traces, oldest first.
#[derive(Debug, Default)]
pub struct Traces(Mutex<VecDeque<(Uuid, Trace)>>);

impl Traces {
    /// Keeps a trace, and gives the id of its session and what was kept.
    pub fn record(&self, mut trace: Trace) -> (Uuid, Trace) {
        // The longest go last, so that one long statement does not crowd out the rest.
        trace.parameters.sort_by_key(|(_, value)| value.len());
        shorten(trace.parameters.iter_mut().flat_map(|(name, value)| [name, value]));

        let id = time_id(trace.started_at, 0, Uuid::new_v4());
        self.keep(id, trace.clone());
        (id, trace)
    }

    /// Keeps a trace that has been recorded, here or on another node.
    pub fn keep(&self, id: Uuid, trace: Trace) {
        let mut traces = self.0.lock();
        if traces.len() == MAX_TRACES {
            traces.pop_front();
        }
        traces.push_back((id, trace));
    }

    /// Forgets every trace.
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// Copies the traces whose ids are wanted, and that `only_role` sent if it is given.
    pub fn matching(&self, is_wanted: impl Fn(&Uuid) -> bool, only_role: Option<Uuid>) -> Vec<(Uuid, Trace)> {
        let is_shown = |trace: &Trace| only_role.is_none() || trace.role == only_role;
        self.0.lock().iter().filter(|(id, trace)| is_wanted(id) && is_shown(trace)).cloned().collect()
    }
}

/// A `timeuuid` that is `ticks` tenths of a microsecond after `micros`, and has the second half of `other`.
pub(crate) fn time_id(micros: Timestamp, ticks: i64, other: Uuid) -> Uuid {
    Uuid::from_bytes(timeuuid::at_ticks(micros * 10 + ticks, other.as_u64_pair().1))
}

/// Cuts texts so that together they take no more than [`MAX_TEXT`].
fn shorten<'a>(texts: impl Iterator<Item = &'a mut String>) {
    let mut remaining = MAX_TEXT;
    for text in texts {
        text.truncate(text.floor_char_boundary(remaining));
        text.shrink_to_fit();
        remaining -= text.len();
    }
}
