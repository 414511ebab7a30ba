//! Reads `Data.db` as one stream of bytes. Every chunk is compared with its checksum.
//!
//! ```text
//! CompressionInfo.db = class options chunk size:u32 [limit:u32] length:u64 count:u32 offset:u64*     each chunk ends in its crc
//! CRC.db             = chunk size:u32 crc:u32*                                                       without compression
//! ```
//!
//! The offsets and checksums are read as they are needed, since 10 TB of rows have gigabytes of them.

use std::io::ErrorKind;

use super::decode::{Decode, ends_early};
use super::{Component, Format};
use crate::error::{Problem, Step};

const MAX_CHUNK_SIZE: u32 = 64 << 20;
/// More than the start of any `CompressionInfo.db`, before its offsets.
const INFO_START: u64 = 4 << 10;
const CRC_SIZE: usize = 4;

#[derive(Clone, Copy)]
enum Codec {
    Lz4,
    Snappy,
    Deflate,
    Zstd,
    Noop,
}

struct Compression {
    codec: Codec,
    /// A chunk of this size or more is stored as it is.
    limit: usize,
    /// Where the offsets start.
    offsets_at: u64,
    count: u64,
    file_size: u64,
}

pub(super) struct Chunks {
    data: Box<dyn Component>,
    /// `CompressionInfo.db` or `CRC.db`.
    index: Box<dyn Component>,
    compression: Option<Compression>,
    chunk_size: u64,
    /// Of the stream.
    pub length: u64,
}

impl Chunks {
    pub fn compressed(data: Box<dyn Component>, index: Box<dyn Component>, format: Format) -> Step<Self> {
        let mut start = vec![0; index.size()?.min(INFO_START) as usize];
        index.read_into(&mut start, 0)?;
        let mut input = start.as_slice();
        let class = input.short_text()?;
        let codec = match class.strip_prefix("org.apache.cassandra.io.compress.").unwrap_or(&class) {
            "LZ4Compressor" => Codec::Lz4,
            "SnappyCompressor" => Codec::Snappy,
            "DeflateCompressor" => Codec::Deflate,
            "ZstdCompressor" => Codec::Zstd,
            "NoopCompressor" => Codec::Noop,
            _ => return Err(Problem::Unsupported(format!("its compressor {class:?} is not one of Cassandra's"))),
        };
        (0..2 * u64::from(input.u32()?)).try_for_each(|_| input.short_text().map(drop))?;
        let chunk_size = checked_chunk_size(input.u32()?)?;
        let limit = if format >= Format::N { input.u32()? as usize } else { usize::MAX };
        let (length, count) = (input.u64()?, u64::from(input.u32()?));
        let (offsets_at, file_size) = ((start.len() - input.len()) as u64, data.size()?);
        // The last chunk may be empty.
        if index.size()? != offsets_at + 8 * count
            || !(0..=1).contains(&count.wrapping_sub(length.div_ceil(chunk_size)))
        {
            return Err(Problem::damaged("CompressionInfo.db does not list every chunk"));
        }
        let compression = Some(Compression { codec, limit, offsets_at, count, file_size });
        Ok(Self { data, index, compression, chunk_size, length })
    }

    pub fn plain(data: Box<dyn Component>, index: Box<dyn Component>) -> Step<Self> {
        let mut start = [0; 4];
        read(&*index, &mut start, 0)?;
        let (chunk_size, length) = (checked_chunk_size(u32::from_be_bytes(start))?, data.size()?);
        if index.size()? != 4 + 4 * length.div_ceil(chunk_size) {
            return Err(Problem::damaged("its size is not that which CRC.db gives"));
        }
        Ok(Self { data, index, compression: None, chunk_size, length })
    }

    /// Appends `count` chunks of the stream to `out`.
    fn read(&self, first: u64, count: u64, scratch: &mut Scratch, out: &mut Vec<u8>) -> Step<()> {
        let Some(compression) = &self.compression else { return self.read_plain(first, count, out) };
        let mut offsets = vec![0; 8 * (count + 1).min(compression.count - first) as usize];
        read(&*self.index, &mut offsets, compression.offsets_at + 8 * first)?;
        let offsets = offsets.as_chunks().0.iter().map(|&offset| u64::from_be_bytes(offset));
        let offsets: Vec<_> = offsets.chain([compression.file_size]).take(count as usize + 1).collect();
        let sizes = CRC_SIZE as u64..2 * self.chunk_size + 1024;
        if !offsets.windows(2).all(|pair| pair[1].checked_sub(pair[0]).is_some_and(|size| sizes.contains(&size))) {
            return Err(Problem::damaged("its chunks are not where CompressionInfo.db has them"));
        }
        scratch.stored.resize((offsets[count as usize] - offsets[0]) as usize, 0);
        read(&*self.data, &mut scratch.stored, offsets[0])?;
        let mut rest = scratch.stored.as_slice();
        for (number, pair) in (first..).zip(offsets.windows(2)) {
            let (stored, crc) = rest.take((pair[1] - pair[0]) as usize)?.split_last_chunk().ok_or_else(ends_early)?;
            check(stored, *crc, pair[0])?;
            let start = out.len();
            out.resize(start + self.chunk_size.min(self.length - number * self.chunk_size) as usize, 0);
            let (chunk, codec) =
                (&mut out[start..], if stored.len() < compression.limit { compression.codec } else { Codec::Noop });
            if decompress(codec, stored, chunk, &mut scratch.zstd) != Some(chunk.len()) {
                return Err(Problem::damaged(format!("the chunk at byte {} does not decompress", pair[0])));
            }
        }
        Ok(())
    }

    fn read_plain(&self, first: u64, count: u64, out: &mut Vec<u8>) -> Step<()> {
        let (mut checksums, offset, start) = (vec![0; CRC_SIZE * count as usize], first * self.chunk_size, out.len());
        read(&*self.index, &mut checksums, 4 + CRC_SIZE as u64 * first)?;
        out.resize(start + (count * self.chunk_size).min(self.length - offset) as usize, 0);
        read(&*self.data, &mut out[start..], offset)?;
        let chunks = out[start..].chunks(self.chunk_size as usize).zip(checksums.as_chunks().0);
        (first..).zip(chunks).try_for_each(|(number, (chunk, crc))| check(chunk, *crc, number * self.chunk_size))
    }
}

fn checked_chunk_size(size: u32) -> Step<u64> {
    let size = Some(size).filter(|size| (1..=MAX_CHUNK_SIZE).contains(size));
    size.map(u64::from).ok_or_else(|| Problem::damaged("the size of its chunks is impossible"))
}

fn read(file: &dyn Component, buffer: &mut [u8], offset: u64) -> Step<()> {
    file.read_into(buffer, offset)
        .map_err(|it| if it.kind() == ErrorKind::UnexpectedEof { ends_early() } else { it.into() })
}

fn check(chunk: &[u8], crc: [u8; CRC_SIZE], offset: u64) -> Step<()> {
    let is_sound = crc32fast::hash(chunk) == u32::from_be_bytes(crc);
    if is_sound { Ok(()) } else { Err(Problem::damaged(format!("the chunk at byte {offset} fails its checksum"))) }
}

/// Returns the size of the output.
fn decompress(codec: Codec, stored: &[u8], out: &mut [u8], zstd: &mut Option<ZstdContext>) -> Option<usize> {
    match codec {
        Codec::Lz4 => lz4_flex::block::decompress_into(stored.get(4..)?, out).ok(),
        Codec::Snappy => snap::raw::Decoder::new().decompress(stored, out).ok(),
        Codec::Deflate => {
            miniz_oxide::inflate::decompress_slice_iter_to_slice(out, [stored].into_iter(), true, false).ok()
        }
        Codec::Zstd => zstd.get_or_insert_default().decompress_to_buffer(stored, out).ok(),
        // A short last chunk is padded up to the limit.
        Codec::Noop => stored.get(..out.len()).map(|bytes| out.copy_from_slice(bytes)).map(|()| out.len()),
    }
}

type ZstdContext = zstd::bulk::Decompressor<'static>;

#[derive(Default)]
struct Scratch {
    stored: Vec<u8>,
    zstd: Option<ZstdContext>,
}

/// A position in the stream.
pub(super) struct Stream<'a> {
    chunks: &'a Chunks,
    /// The most chunks that are read at once. After a seek, reads start with one and double.
    max_ahead: u64,
    ahead: u64,
    next_chunk: u64,
    /// Ends where the next chunk starts. The first `taken` bytes have been read.
    buffer: Vec<u8>,
    taken: usize,
    scratch: Scratch,
}

impl<'a> Stream<'a> {
    pub fn new(chunks: &'a Chunks, read_size: u64) -> Self {
        let (max_ahead, scratch) = ((read_size / chunks.chunk_size).max(1), Scratch::default());
        Self { chunks, max_ahead, ahead: 1, next_chunk: 0, buffer: Vec::new(), taken: 0, scratch }
    }

    pub fn position(&self) -> u64 {
        (self.next_chunk * self.chunks.chunk_size).min(self.chunks.length) - (self.buffer.len() - self.taken) as u64
    }

    pub fn is_at_end(&self) -> bool {
        self.position() == self.chunks.length
    }

    pub fn seek(&mut self, position: u64) -> Step<()> {
        let Chunks { chunk_size, length, .. } = *self.chunks;
        self.buffer.clear();
        (self.taken, self.ahead, self.next_chunk) = (0, 1, position.min(length) / chunk_size);
        self.take((position % chunk_size) as usize).map(drop)
    }

    /// The last `length` bytes that were taken at once.
    pub fn last_taken(&self, length: usize) -> &[u8] {
        &self.buffer[self.taken - length..self.taken]
    }

    #[cold]
    fn fill(&mut self, length: usize) -> Step<()> {
        if length as u64 > self.chunks.length - self.position() {
            return Err(ends_early());
        }
        self.buffer.drain(..std::mem::take(&mut self.taken));
        self.buffer.shrink_to(2 * (self.max_ahead * self.chunks.chunk_size) as usize);
        while self.buffer.len() < length {
            let count = self.ahead.min(self.chunks.length.div_ceil(self.chunks.chunk_size) - self.next_chunk);
            self.chunks.read(self.next_chunk, count, &mut self.scratch, &mut self.buffer)?;
            (self.next_chunk, self.ahead) = (self.next_chunk + count, self.max_ahead.min(2 * self.ahead));
        }
        Ok(())
    }
}

impl Decode for Stream<'_> {
    #[inline]
    fn take(&mut self, length: usize) -> Step<&[u8]> {
        if self.buffer.len() - self.taken < length {
            self.fill(length)?;
        }
        self.taken += length;
        Ok(self.last_taken(length))
    }
}
