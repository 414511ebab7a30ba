//! Turns responses into the bytes that a client is sent.
//!
//! A response is written once, where it will be sent from: headers are left blank and filled in afterwards. In v5
//! the responses between two writes to the socket share a segment, as far as they fit.

use super::segment::{Format, MAX_PAYLOAD};
use super::{FrameError, recycle, segment_format};
use crate::header::{self, Opcode};
use crate::response::{Error, Extras, Response};
use crate::{Compression, Version};

/// Shorter bodies are not worth compressing.
const MIN_COMPRESSED_BODY: usize = 128;

/// The most capacity that a new buffer starts with: one huge response says little about the next.
const MAX_EXPECTED: usize = 256 << 10;

/// The sending half of a connection.
#[derive(Debug)]
pub struct Encoder {
    version: Version,
    /// How bodies are compressed, in v3 and v4.
    compression: Option<Compression>,
    segments: Option<Format>,
    out: Vec<u8>,
    /// How much of `out` the socket has taken.
    sent: usize,
    /// The capacity to start a new `out` with: about what the last one needed, so that it seldom has to grow.
    expected: usize,
    /// Where in `out` the segment that is being filled starts. It is never empty between calls.
    open_segment: Option<usize>,
    scratch: Vec<u8>,
}

impl Default for Encoder {
    fn default() -> Self {
        Self {
            version: Version::LATEST,
            compression: None,
            segments: None,
            out: Vec::new(),
            sent: 0,
            expected: 0,
            open_segment: None,
            scratch: Vec::new(),
        }
    }
}

impl Encoder {
    /// Sets the version to answer in. Until STARTUP, that is the version of each request.
    pub fn set_version(&mut self, version: Version) {
        self.version = version;
    }

    /// Switches to what STARTUP chose. The answer to STARTUP must have been sent first.
    pub fn start(&mut self, version: Version, compression: Option<Compression>) {
        self.version = version;
        self.segments = segment_format(version, compression);
        self.compression = compression.filter(|_| self.segments.is_none());
    }

    /// Queues a response.
    pub fn send<R: Response>(&mut self, stream: i16, response: &R) {
        self.send_with(stream, &Extras::default(), response);
    }

    /// Queues a response with a tracing id, warnings or a custom payload.
    pub fn send_with<R: Response>(&mut self, stream: i16, extras: &Extras<'_>, response: &R) {
        self.try_send(stream, R::OPCODE, extras, |version, out| {
            response.encode(version, out);
            true
        });
    }

    /// Queues the response whose body `write` appends, or leaves no trace of it if `write` returns false.
    #[inline]
    pub fn try_send(
        &mut self,
        stream: i16,
        opcode: Opcode,
        extras: &Extras<'_>,
        write: impl FnOnce(Version, &mut Vec<u8>) -> bool,
    ) -> bool {
        if self.out.capacity() == 0 {
            self.out.reserve(self.expected);
        }
        let before = (self.out.len(), self.open_segment);
        if let (Some(format), None) = (self.segments, self.open_segment) {
            self.open_segment = Some(format.open(&mut self.out));
        }
        let frame = self.out.len();
        self.out.extend_from_slice(&[0; header::LENGTH]);
        let mut flags = extras.encode(self.version, &mut self.out);
        if !write(self.version, &mut self.out) {
            self.out.truncate(before.0);
            self.open_segment = before.1;
            return false;
        }

        let body = frame + header::LENGTH;
        if self.compress(body) {
            flags |= header::COMPRESSED;
        }
        let [high, low] = stream.to_be_bytes();
        let [a, b, c, d] = ((self.out.len() - body) as u32).to_be_bytes();
        let version = self.version.number() | header::RESPONSE;
        self.out[frame..body].copy_from_slice(&[version, flags, high, low, opcode as u8, a, b, c, d]);
        self.fit_segment(frame);
        true
    }

    /// Queues the error that tells a client why its frame was not delivered.
    pub fn refuse(&mut self, error: &FrameError) {
        let response = Error { kind: error.kind(), message: &error.to_string() };
        match *error {
            FrameError::UnsupportedVersion { number, stream }
                if header::has_short_header(number) && self.segments.is_none() =>
            {
                let mut body = Vec::new();
                response.encode(self.version, &mut body);
                self.out.extend_from_slice(&[number | header::RESPONSE, 0, stream as u8, Opcode::Error as u8]);
                self.out.extend_from_slice(&(body.len() as u32).to_be_bytes());
                self.out.extend_from_slice(&body);
            }
            FrameError::UnsupportedVersion { stream, .. }
            | FrameError::TooLarge { stream, .. }
            | FrameError::NoRoom { stream }
            | FrameError::Bad { stream, .. }
            | FrameError::Broken { stream, .. } => self.send(stream, &response),
        }
    }

    /// How many bytes are queued and not yet written to the socket.
    pub fn queued(&self) -> usize {
        self.out.len() - self.sent
    }

    /// Everything that is queued, ready for the socket. Report what it took to [`advance`](Self::advance).
    pub fn output(&mut self) -> &[u8] {
        self.seal_segment();
        &self.out[self.sent..]
    }

    /// Forgets the first `written` bytes of the last [`output`](Self::output).
    pub fn advance(&mut self, written: usize) {
        self.sent += written;
        if self.queued() == 0 {
            self.expected = self.out.len().next_power_of_two().min(MAX_EXPECTED);
            recycle(&mut self.out);
            recycle(&mut self.scratch);
            self.sent = 0;
        } else if self.sent >= self.queued() && self.open_segment.is_none() {
            // A client that never quite catches up must not make the buffer grow for ever.
            self.out.drain(..self.sent);
            self.out.shrink_to(MAX_EXPECTED.max(4 * self.out.len()));
            recycle(&mut self.scratch);
            self.sent = 0;
        }
    }

    /// Frees the buffers, if nothing is queued.
    pub fn release(&mut self) {
        if self.out.is_empty() {
            (self.out, self.scratch) = Default::default();
        }
    }

    /// Compresses the body that runs from `body` to the end, if that is agreed and makes it smaller.
    fn compress(&mut self, body: usize) -> bool {
        let plain = &self.out[body..];
        let Some(compression) = self.compression.filter(|_| plain.len() >= MIN_COMPRESSED_BODY) else { return false };
        self.scratch.clear();
        if compression.compress(plain, &mut self.scratch).is_none() || self.scratch.len() >= plain.len() {
            return false;
        }
        self.out.truncate(body);
        self.out.extend_from_slice(&self.scratch);
        true
    }

    /// Moves the last frame, which starts at `frame`, to segments of its own if it has overfilled the open one.
    fn fit_segment(&mut self, frame: usize) {
        let (Some(format), Some(segment)) = (self.segments, self.open_segment) else { return };
        let payload = segment + format.header_length();
        if self.out.len() - payload <= MAX_PAYLOAD {
            return;
        }
        let moved = self.out.split_off(frame);
        if frame == payload {
            self.out.truncate(segment);
            self.open_segment = None;
        }
        self.seal_segment();
        for part in moved.chunks(MAX_PAYLOAD) {
            let start = format.open(&mut self.out);
            self.out.extend_from_slice(part);
            format.seal(&mut self.out, start, part.len() == moved.len(), &mut self.scratch);
        }
    }

    fn seal_segment(&mut self) {
        if let (Some(format), Some(start)) = (self.segments, self.open_segment.take()) {
            format.seal(&mut self.out, start, true, &mut self.scratch);
        }
    }
}
