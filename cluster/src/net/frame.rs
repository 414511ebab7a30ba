//! The frames on a connection. Many tasks queue them, and one sends them.
//!
//! ```text
//! frame = length:u32 crc:u32 id:u64 body        little-endian; the length and the checksum cover id and body
//! ```
//!
//! A response has the id of its request. A frame with id 0 is a `keepalive`.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use super::keepalive::{self, Keepalive};
use crate::metrics::METRICS;

const HEADER: usize = 8;
/// Above the largest mutation that can be allowed.
const MAX_LENGTH: usize = 3 << 29;
/// What a buffer reads at a time, and keeps between messages.
const BUFFER: usize = 256 << 10;

/// Queues outgoing frames. All that are added before its task next runs go in one write.
#[derive(Default)]
pub struct FrameWriter {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
    /// The frames that have not been counted as sent.
    frames: AtomicU64,
}

impl FrameWriter {
    pub fn push(&self, id: u64, body: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes.lock();
        let start = bytes.len();
        bytes.extend([0; HEADER]);
        bytes.extend(id.to_le_bytes());
        body(&mut bytes);
        let (header, covered) = bytes[start..].split_at_mut(HEADER);
        header[..4].copy_from_slice(&(covered.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(covered).to_le_bytes());
        self.frames.fetch_add(1, Relaxed);
        drop(bytes);
        if start == 0 {
            self.filled.notify_one();
        }
    }

    pub fn queued(&self) -> usize {
        self.bytes.lock().len()
    }

    /// Sends queued frames until the socket fails.
    pub async fn send_to(&self, mut socket: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut sending = Vec::new();
        loop {
            self.filled.notified().await;
            tokio::task::yield_now().await;
            std::mem::swap(&mut sending, &mut self.bytes.lock());
            socket.write_all(&sending).await?;
            socket.flush().await?;
            METRICS.sent.increment(sending.len() as u64);
            METRICS.sent_messages.increment(self.frames.swap(0, Relaxed));
            sending.clear();
            sending.shrink_to(BUFFER);
        }
    }
}

/// Reads incoming frames.
pub struct FrameReader<'a, R> {
    socket: R,
    bytes: BytesMut,
    keepalive: &'a Keepalive,
}

impl<'a, R: AsyncRead + Unpin> FrameReader<'a, R> {
    pub fn new(socket: R, keepalive: &'a Keepalive) -> Self {
        Self { socket, bytes: BytesMut::new(), keepalive }
    }

    /// The id and the body of the next request or response.
    pub async fn next(&mut self) -> io::Result<(u64, Bytes)> {
        loop {
            match self.next_frame().await? {
                (keepalive::ID, _) => {}
                frame => return Ok(frame),
            }
        }
    }

    async fn next_frame(&mut self) -> io::Result<(u64, Bytes)> {
        let damaged = || io::Error::new(io::ErrorKind::InvalidData, "a frame is damaged");
        self.fill(HEADER).await?;
        let (length, crc) = (self.bytes.get_u32_le() as usize, self.bytes.get_u32_le());
        if !(size_of::<u64>()..=MAX_LENGTH).contains(&length) {
            return Err(damaged());
        }
        self.fill(length).await?;
        let mut covered = self.bytes.split_to(length).freeze();
        if crc32fast::hash(&covered) == crc { Ok((covered.get_u64_le(), covered)) } else { Err(damaged()) }
    }

    async fn fill(&mut self, length: usize) -> io::Result<()> {
        while self.bytes.len() < length {
            if self.bytes.capacity() - self.bytes.len() < BUFFER / 8 {
                self.bytes.reserve(BUFFER);
            }
            if self.socket.read_buf(&mut self.bytes).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.keepalive.record_activity();
        }
        Ok(())
    }
}
