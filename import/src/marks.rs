//! A sparse index of an SSTable: the token and the offset of a partition in every 64 KiB, as pairs of big-endian numbers.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use terrace_storage::Token;

use crate::sstable::Component;

pub(crate) const SPACING: u64 = 64 << 10;
const MARK_SIZE: u64 = 16;

/// What [`Input::check`](crate::Input::check) has written.
pub enum Marks {
    /// It is searched where it is, so it takes no memory.
    File(PathBuf),
    /// The bytes themselves.
    Bytes(Vec<u8>),
}

impl Marks {
    /// The offset of a partition whose token is less than this one, as late as is known; or else zero.
    pub(crate) fn before(&self, token: Token) -> io::Result<u64> {
        match self {
            Self::File(path) => search(&File::open(path)?, token),
            Self::Bytes(bytes) => search(bytes, token),
        }
    }
}

fn search(marks: &dyn Component, token: Token) -> io::Result<u64> {
    let (mut low, mut high, mut offset) = (0, marks.size()? / MARK_SIZE, 0);
    while low < high {
        let (middle, mut mark) = (low.midpoint(high), [[0; 8]; 2]);
        marks.read_into(mark.as_flattened_mut(), middle * MARK_SIZE)?;
        if i64::from_be_bytes(mark[0]) < token.0 {
            (low, offset) = (middle + 1, u64::from_be_bytes(mark[1]));
        } else {
            high = middle;
        }
    }
    Ok(offset)
}

pub(crate) struct MarkWriter<'a> {
    out: &'a mut dyn Write,
    last: u64,
}

impl<'a> MarkWriter<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self { out, last: 0 }
    }

    /// Returns whether the partition has got a mark.
    pub fn add(&mut self, token: Token, offset: u64) -> io::Result<bool> {
        let is_due = offset >= self.last + SPACING;
        if is_due {
            self.last = offset;
            self.out.write_all([token.0.to_be_bytes(), offset.to_be_bytes()].as_flattened())?;
        }
        Ok(is_due)
    }
}
