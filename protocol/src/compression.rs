//! Compressed bodies, and the raw LZ4 blocks that segments share with them.
//!
//! An lz4 body is its plain length (4 bytes, big-endian) and one raw block. A snappy body is one raw block, which
//! starts with its plain length. Either way that length is known, and checked, before anything is allocated for it.

/// An algorithm that a client can choose in STARTUP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// LZ4 blocks.
    Lz4,
    /// Snappy blocks; not in v5.
    Snappy,
}

impl Compression {
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        [Self::Lz4, Self::Snappy].into_iter().find(|known| name.eq_ignore_ascii_case(known.name()))
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lz4 => "lz4",
            Self::Snappy => "snappy",
        }
    }

    /// The length that `body` claims to decompress to.
    pub(crate) fn plain_length(self, body: &[u8]) -> Option<usize> {
        match self {
            Self::Lz4 => body.first_chunk().map(|length| u32::from_be_bytes(*length) as usize),
            Self::Snappy => snap::raw::decompress_len(body).ok(),
        }
    }

    /// Appends the `length` plain bytes of `body`, or returns `None` if it holds anything else.
    pub(crate) fn decompress(self, body: &[u8], length: usize, out: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Lz4 => decompress_lz4_block(body.get(4..)?, length, out),
            Self::Snappy => {
                let written = append(out, length, |buffer| snap::raw::Decoder::new().decompress(body, buffer).ok())?;
                (written == length).then_some(())
            }
        }
    }

    /// Appends the compressed form of `plain`, or returns `None` if the algorithm cannot take so much.
    pub(crate) fn compress(self, plain: &[u8], out: &mut Vec<u8>) -> Option<usize> {
        match self {
            Self::Lz4 => {
                out.extend_from_slice(&u32::try_from(plain.len()).ok()?.to_be_bytes());
                compress_lz4_block(plain, out)
            }
            Self::Snappy => append(out, snap::raw::max_compress_len(plain.len()), |buffer| {
                snap::raw::Encoder::new().compress(plain, buffer).ok()
            }),
        }
    }
}

pub(crate) fn compress_lz4_block(plain: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let bound = lz4_flex::block::get_maximum_output_size(plain.len());
    append(out, bound, |buffer| lz4_flex::block::compress_into(plain, buffer).ok())
}

pub(crate) fn decompress_lz4_block(block: &[u8], length: usize, out: &mut Vec<u8>) -> Option<()> {
    let written = append(out, length, |buffer| lz4_flex::block::decompress_into(block, buffer).ok())?;
    (written == length).then_some(())
}

/// Lets `fill` write up to `max_length` bytes at the end of `out`, and keeps as many as it reports.
fn append(out: &mut Vec<u8>, max_length: usize, fill: impl FnOnce(&mut [u8]) -> Option<usize>) -> Option<usize> {
    let start = out.len();
    out.resize(start + max_length, 0);
    let written = fill(&mut out[start..]);
    out.truncate(start + written.unwrap_or(0));
    written
}
