//! Reads and writes the protocol's big-endian notations.

use anyhow::{Context, Result};

/// The bytes not yet read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Whether every byte has been read.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next `length` bytes.
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).context("the bytes end too early")
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into()?)
    }

    /// Two bytes, unsigned.
    pub fn short(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// Four bytes, signed.
    pub fn int(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    /// Bytes after their length, which is a short.
    pub fn short_bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.short()?;
        self.take(length.into())
    }

    /// UTF-8 after its length, which is a short.
    pub fn string(&mut self) -> Result<String> {
        Ok(str::from_utf8(self.short_bytes()?)?.to_owned())
    }

    /// Strings after their count.
    pub fn strings(&mut self) -> Result<Vec<String>> {
        (0..self.short()?).map(|_| self.string()).collect()
    }

    /// Bytes after their length, which is negative for null.
    pub fn bytes(&mut self) -> Result<Option<&'a [u8]>> {
        usize::try_from(self.int()?).ok().map(|length| self.take(length)).transpose()
    }

    /// A variable-length integer: the first byte's leading ones count the bytes that follow.
    pub fn unsigned_vint(&mut self) -> Result<u64> {
        let [first] = self.array()?;
        let extra = first.leading_ones();
        let high = u64::from(first) & (0xff >> extra);
        Ok(self.take(extra as usize)?.iter().fold(high, |value, &byte| value << 8 | u64::from(byte)))
    }

    /// A zigzag-coded variable-length integer.
    pub fn vint(&mut self) -> Result<i64> {
        self.unsigned_vint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }
}

/// The value given for a bind marker.
#[derive(Clone, Debug, PartialEq)]
pub enum Bound {
    /// A serialized value.
    Value(Vec<u8>),
    /// Null.
    Null,
    /// No value: the column is left alone.
    Unset,
}

impl Bound {
    /// Appends the value after its length.
    pub fn put(&self, out: &mut Vec<u8>) {
        match self {
            Bound::Value(bytes) => put_bytes(out, bytes),
            Bound::Null => out.extend((-1_i32).to_be_bytes()),
            Bound::Unset => out.extend((-2_i32).to_be_bytes()),
        }
    }
}

/// Appends bytes after their length, which is an int.
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as i32).to_be_bytes());
    out.extend(bytes);
}

/// Appends bytes after their length, which is a short.
pub(crate) fn put_short_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u16).to_be_bytes());
    out.extend(bytes);
}
