//! Estimates when unread requests were sent, while a connection is paused at a limit.
//!
//! Such requests lie in the buffers of both sockets, and carry no timestamp. So once a connection has been paused, its
//! requests count as sent when that pause began, until there is evidence of a later time:
//!
//! - A stream id comes again. A client reuses one only after its answer, so all that follows was sent since.
//! - The socket is found empty after a pause, in which too little came to have closed the client's window.
//! - The socket is found empty, and the connection has not been paused for a while. That ends the backlog.

use std::time::Duration;

use tokio::time::Instant;

/// A socket takes at least this much before its sender has to wait.
pub const RECEIVE_WINDOW: usize = 64 << 10;
/// How long what a client had queued may take to arrive, once its window is open again.
const ARRIVAL_TIME: Duration = Duration::from_millis(250);
const STREAM_WORDS: usize = (1 << 15) / 64;

pub struct Backlog {
    /// A request that has waited this long is refused, and no longer waits for capacity.
    max_wait: Duration,
    state: Option<Box<State>>,
}

struct State {
    /// No unread request was sent before this.
    sent: Instant,
    /// When the last pause ended; `None` during one.
    resumed: Option<Instant>,
    /// A bit for each stream that has had a request since `streams_since`.
    streams: [u64; STREAM_WORDS],
    streams_since: Instant,
    /// If the socket has been found empty and nothing has been read since: what `sent` is for the bytes that follow.
    next_sent: Option<Instant>,
    /// If there has been a pause since the socket was last found empty: the bytes read since that pause.
    read_since_pause: Option<usize>,
}

impl Backlog {
    /// The last quarter of the `shortest_timeout` is left for running a request, or for refusing all that wait.
    pub fn new(shortest_timeout: Duration) -> Self {
        Self { max_wait: shortest_timeout * 3 / 4, state: None }
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.state.is_some()
    }

    /// Records that a request has to wait for capacity. The socket was last read at `received`.
    pub fn pause(&mut self, received: Instant) {
        let new = || {
            let (streams, streams_since) = ([0; STREAM_WORDS], Instant::now());
            Box::new(State {
                sent: received,
                resumed: None,
                streams,
                streams_since,
                next_sent: None,
                read_since_pause: None,
            })
        };
        let state = self.state.get_or_insert_with(new);
        state.resumed = None;
        state.read_since_pause.get_or_insert(0);
    }

    /// Records that no request is waiting for capacity any more.
    pub fn resume(&mut self) {
        if let Some(state) = &mut self.state {
            state.resumed.get_or_insert_with(Instant::now);
        }
    }

    /// When the present pause has to end.
    #[inline]
    pub fn due(&self) -> Option<Instant> {
        self.state.as_ref().filter(|state| state.resumed.is_none()).map(|state| state.sent + self.max_wait)
    }

    /// Whether the unread requests are too old to wait for capacity.
    pub fn is_overdue(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.sent.elapsed() >= self.max_wait)
    }

    /// When the next request was sent, if it is part of a backlog.
    #[inline]
    pub fn sent(&self) -> Option<Instant> {
        self.state.as_ref().map(|state| state.sent)
    }

    /// Records that the next request is on this stream.
    #[inline]
    pub fn note_request(&mut self, stream: i16) {
        let (Some(state), Ok(stream)) = (&mut self.state, usize::try_from(stream)) else { return };
        let (word, bit) = (stream / 64, 1 << (stream % 64));
        if state.streams[word] & bit != 0 {
            state.sent = state.sent.max(std::mem::replace(&mut state.streams_since, Instant::now()));
            state.streams.fill(0);
        }
        state.streams[word] |= bit;
    }

    /// Records that a read found nothing.
    #[inline]
    pub fn note_empty(&mut self) {
        // Tokio also makes a socket pending to let other tasks run.
        if let Some(state) = self.state.as_mut().filter(|_| tokio::task::coop::has_budget_remaining()) {
            let has_all = state.read_since_pause.take().is_some_and(|bytes| bytes < RECEIVE_WINDOW);
            state.next_sent = Some(if has_all { Instant::now() } else { state.next_sent.unwrap_or(state.sent) });
        }
    }

    /// Records that a read found this many bytes.
    #[inline]
    pub fn note_read(&mut self, bytes: usize, now: Instant) {
        let Some(state) = &mut self.state else { return };
        if let Some(sent) = state.next_sent.take() {
            if state.resumed.is_some_and(|resumed| now > resumed + ARRIVAL_TIME.min(self.max_wait / 8)) {
                self.state = None;
                return;
            }
            state.sent = state.sent.max(sent);
        }
        state.read_since_pause = state.read_since_pause.map(|read_since_pause| read_since_pause.saturating_add(bytes));
    }
}
