//! Cuts the bytes that a client sends into frames.
//!
//! Buffers grow only with bytes that have arrived, or to a decompressed size that is within the limit. The body of a
//! frame over the limit is discarded as it arrives.

use std::ops::Range;

use super::header::{self, Frame, Header};
use super::segment::Format;
use super::{Compression, KEPT_CAPACITY, recycle};
use crate::{FrameError, Version};

/// The room that is made for reads, whenever less than half as much is left.
const READ_SIZE: usize = KEPT_CAPACITY;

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
        if input.capacity() - input.len() < READ_SIZE / 2 {
            input.reserve(READ_SIZE);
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
            if !self.unpack_segment()? {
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

    /// A look at the next frames, for as long as they are at hand, complete and not compressed.
    #[inline]
    pub fn upcoming(&self) -> impl Iterator<Item = Frame<'_>> {
        let mut rest = self.frames.unread().get(self.discard..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (header, length) = Header::parse(rest).ok()??;
            let body;
            (body, rest) = rest.get(header::LENGTH..)?.split_at_checked(length)?;
            (header.flags & header::COMPRESSED == 0 || self.segments.is_some()).then_some(Frame { header, body })
        })
    }

    /// Takes a complete frame off the queue, and says where its body lies.
    fn take_frame(&mut self) -> Result<Option<(Header, Range<usize>)>, FrameError> {
        self.discard -= self.frames.take(self.discard).len();
        let Some((header, length)) = Header::parse(self.frames.unread())? else { return Ok(None) };
        if length > self.max_frame_size {
            self.discard = header::LENGTH + length;
            return Err(FrameError::TooLarge { stream: header.stream, length, limit: self.max_frame_size });
        }
        if self.frames.unread().len() < header::LENGTH + length {
            return Ok(None);
        }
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
