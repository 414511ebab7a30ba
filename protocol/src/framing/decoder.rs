//! Cuts the bytes that a client sends into frames.
//!
//! Buffers grow only with bytes that have arrived, or to a decompressed size that is within the limit. The body of a
//! frame over the limit is discarded as it arrives. A large frame can be held back until the caller has reserved memory
//! for it.

use std::ops::Range;

use super::segment::Format;
use super::{FrameError, KEPT_CAPACITY, recycle};
use crate::header::{self, Header};
use crate::{Compression, Frame, Version};

/// The capacity that is reserved for reads, whenever less than half as much is left.
const READ_SIZE: usize = KEPT_CAPACITY;
/// The read size while memory is short, since bytes that have been read and not yet used are in no budget.
const SMALL_READ_SIZE: usize = 8 << 10;

/// The receiving half of a connection.
#[derive(Debug)]
pub struct Decoder {
    max_frame_size: usize,
    /// Set by STARTUP, after which every frame must have it.
    version: Option<Version>,
    /// How bodies are compressed, in v3 and v4.
    compression: Option<Compression>,
    /// Frames, the last perhaps incomplete. Without segments, the socket is read straight into this.
    frames: Queue,
    segments: Option<Segments>,
    /// What is still to come of a frame that was refused for its size.
    discard: usize,
    /// The body of the last frame, if it was compressed.
    plain: Vec<u8>,
    /// A frame that is larger than this, as sent or once decompressed, is held back until it is admitted.
    small_frame_size: usize,
    hold: HoldState,
    read_size: usize,
}

/// Whether the first frame of the queue is being held back for its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum HoldState {
    Open,
    Holding { stream: i16, length: usize, size: usize },
    Admitted,
}

#[derive(Debug)]
struct Segments {
    format: Format,
    input: Queue,
    last_was_self_contained: bool,
}

impl Decoder {
    /// A decoder for a new connection, which refuses bodies of more than `max_frame_size` bytes.
    pub fn new(max_frame_size: usize) -> Self {
        Self {
            max_frame_size,
            version: None,
            compression: None,
            frames: Queue::default(),
            segments: None,
            discard: 0,
            plain: Vec::new(),
            small_frame_size: usize::MAX,
            hold: HoldState::Open,
            read_size: READ_SIZE,
        }
    }

    /// Holds back each frame of more than `size` bytes, once a few KiB of it or all have arrived.
    pub fn holding_back_over(self, size: usize) -> Self {
        Self { small_frame_size: size, ..self }
    }

    /// The size of the frame that is being held back, if there is one. More input is then of no use.
    #[inline]
    pub fn held_back(&self) -> Option<usize> {
        if let HoldState::Holding { size, .. } = self.hold { Some(size) } else { None }
    }

    /// Goes on with the frame that is being held back.
    pub fn admit(&mut self) {
        if self.held_back().is_some() {
            self.hold = HoldState::Admitted;
        }
    }

    /// Discards the frame that is being held back, and returns what its client is to be told.
    pub fn turn_away(&mut self) -> Option<FrameError> {
        let HoldState::Holding { stream, length, .. } = self.hold else { return None };
        (self.hold, self.discard) = (HoldState::Open, header::LENGTH + length);
        Some(FrameError::NoRoom { stream })
    }

    /// How many bytes have been received and not yet delivered.
    #[inline]
    pub fn buffered(&self) -> usize {
        self.frames.unread().len() + self.segments.as_ref().map_or(0, |segments| segments.input.unread().len())
    }

    /// Frees the memory of delivered frames. With `all`, it also frees the buffer that is kept for the next read, and
    /// reads are small from then on.
    #[inline]
    pub fn release(&mut self, all: bool) {
        recycle(&mut self.plain);
        let keep = if all { 0 } else { KEPT_CAPACITY };
        self.read_size = if all { SMALL_READ_SIZE } else { READ_SIZE };
        self.plain.shrink_to(keep);
        self.frames.release(keep);
        if let Some(segments) = &mut self.segments {
            segments.input.release(keep);
        }
    }

    /// Changes the limit, from the next frame on.
    pub fn set_max_frame_size(&mut self, max_frame_size: usize) {
        self.max_frame_size = max_frame_size;
    }

    /// Switches to what STARTUP chose, from the byte that follows it.
    pub fn start(&mut self, version: Version, compression: Option<Compression>) {
        self.version = Some(version);
        match super::segment_format(version, compression) {
            Some(format) => {
                let input = std::mem::take(&mut self.frames);
                self.segments = Some(Segments { format, input, last_was_self_contained: true });
            }
            None => self.compression = compression,
        }
    }

    /// The buffer to append received bytes to. It has spare capacity for a read.
    pub fn input(&mut self) -> &mut Vec<u8> {
        recycle(&mut self.plain);
        let mut input = self.frames.back();
        if let Some(segments) = &mut self.segments {
            input = segments.input.back();
        }
        if input.capacity() - input.len() < self.read_size / 2 {
            input.reserve(self.read_size);
        }
        input
    }

    /// The next frame, or `None` until more input arrives. Decoding can go on after an error that is not
    /// [fatal](FrameError::is_fatal).
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>, FrameError> {
        let (header, body) = loop {
            if let Some(frame) = self.take_frame()? {
                break frame;
            }
            if self.held_back().is_some() || !self.unpack_segment()? {
                return Ok(None);
            }
        };
        let stream = header.stream;
        let bad = |reason| FrameError::Bad { stream, reason };
        if self.version.is_some_and(|version| version != header.version) {
            return Err(bad("The frame's protocol version is not that of the connection's STARTUP"));
        }
        let body = &self.frames.bytes[body];
        if header.flags & header::COMPRESSED == 0 || self.segments.is_some() || body.is_empty() {
            return Ok(Some(Frame { header, body }));
        }
        let Some(compression) = self.compression else {
            // Some drivers set the flag from their first frame on, before there is an algorithm to apply.
            return match self.version {
                None => Ok(Some(Frame { header, body })),
                Some(_) => Err(bad("The frame is compressed, but STARTUP chose no compression")),
            };
        };

        let damaged = || bad("The frame's body cannot be decompressed");
        let length = compression.plain_length(body).ok_or_else(damaged)?;
        if length > self.max_frame_size {
            return Err(FrameError::TooLarge { stream, length, limit: self.max_frame_size });
        }
        self.plain.clear();
        compression.decompress(body, length, &mut self.plain).ok_or_else(damaged)?;
        Ok(Some(Frame { header, body: &self.plain }))
    }

    /// Peeks at the next frames, for as long as they have arrived whole and are not compressed.
    #[inline]
    pub fn upcoming(&self) -> impl Iterator<Item = Frame<'_>> {
        let mut rest = self.frames.unread().get(self.discard..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (header, length) = parse_header(rest).ok()??;
            let body;
            (body, rest) = rest.get(header::LENGTH..)?.split_at_checked(length)?;
            (header.flags & header::COMPRESSED == 0 || self.segments.is_some()).then_some(Frame { header, body })
        })
    }

    /// Takes a complete frame off the queue, and says where its body lies.
    fn take_frame(&mut self) -> Result<Option<(Header, Range<usize>)>, FrameError> {
        self.discard -= self.frames.take(self.discard).len();
        let Some((header, length)) = parse_header(self.frames.unread())? else { return Ok(None) };
        if length > self.max_frame_size {
            self.discard = header::LENGTH + length;
            return Err(FrameError::TooLarge { stream: header.stream, length, limit: self.max_frame_size });
        }
        let arrived = &self.frames.unread()[header::LENGTH..];
        let body = &arrived[..length.min(arrived.len())];
        let compression = self.compression.filter(|_| header.flags & header::COMPRESSED != 0);
        let plain_length = compression.and_then(|compression| compression.plain_length(body));
        let size = plain_length.filter(|&plain| plain <= self.max_frame_size).unwrap_or(0).max(length);
        if size > self.small_frame_size && self.hold != HoldState::Admitted {
            if body.len() >= length.min(self.small_frame_size).min(SMALL_READ_SIZE / 2) {
                self.hold = HoldState::Holding { stream: header.stream, length, size };
            }
            return Ok(None);
        } else if body.len() < length {
            return Ok(None);
        }
        self.hold = HoldState::Open;
        self.frames.take(header::LENGTH);
        Ok(Some((header, self.frames.take(length))))
    }

    /// Moves the payload of one segment to the queue of frames, if a complete one has arrived.
    fn unpack_segment(&mut self) -> Result<bool, FrameError> {
        let Some(segments) = &mut self.segments else { return Ok(false) };
        let broken = |reason| FrameError::Broken { stream: 0, reason };
        let inside_frame = self.discard > 0 || !self.frames.unread().is_empty();
        if inside_frame && segments.last_was_self_contained {
            return Err(broken("A self-contained segment ends in the middle of a frame"));
        }
        let Some(segment) = segments.format.unpack(segments.input.unread(), self.frames.back()).map_err(broken)? else {
            return Ok(false);
        };
        if inside_frame && segment.self_contained {
            return Err(broken("A self-contained segment starts in the middle of a frame"));
        }
        segments.input.take(segment.length);
        segments.last_was_self_contained = segment.self_contained;
        Ok(true)
    }
}

/// The header at the start of `bytes` and the length of its body, or `None` until enough has arrived.
fn parse_header(bytes: &[u8]) -> Result<Option<(Header, usize)>, FrameError> {
    let [first, flags, high, low, ..] = *bytes else { return Ok(None) };
    let number = first & !header::RESPONSE;
    let stream = if header::has_short_header(number) { (high as i8).into() } else { i16::from_be_bytes([high, low]) };
    let version = Version::from_number(number).ok_or(FrameError::UnsupportedVersion { number, stream })?;
    if first & header::RESPONSE != 0 {
        return Err(FrameError::Broken { stream, reason: "The frame is marked as a response, not as a request" });
    }
    let Some(&[_, _, _, _, opcode, length @ ..]) = bytes.first_chunk::<{ header::LENGTH }>() else { return Ok(None) };
    let length = usize::try_from(i32::from_be_bytes(length))
        .map_err(|_| FrameError::Broken { stream, reason: "The frame's length is negative" })?;
    Ok(Some((Header { version, stream, flags, opcode }, length)))
}

/// Bytes that are appended at the back and taken from the front.
#[derive(Debug, Default)]
struct Queue {
    bytes: Vec<u8>,
    start: usize,
}

impl Queue {
    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Takes up to `length` bytes. They stay in `bytes`, at the range returned, until the next call of `back`.
    fn take(&mut self, length: usize) -> Range<usize> {
        let start = self.start;
        self.start += length.min(self.unread().len());
        start..self.start
    }

    /// Shrinks a buffer that is mostly unused, unless it is no larger than `keep`.
    #[inline]
    fn release(&mut self, keep: usize) {
        if self.bytes.capacity() > keep.max(4 * self.unread().len()) + keep {
            (self.bytes, self.start) = (self.unread().to_vec(), 0);
        }
    }

    /// Forgets what has been taken, and returns the buffer to append to.
    fn back(&mut self) -> &mut Vec<u8> {
        if self.unread().is_empty() {
            recycle(&mut self.bytes);
        } else {
            self.bytes.drain(..self.start);
        }
        self.start = 0;
        &mut self.bytes
    }
}
