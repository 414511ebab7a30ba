//! The primitives of message bodies, under the names that the specification gives them. All are big-endian.

use std::net::IpAddr;

use crate::Malformed;

/// Reads primitives off the front of a body, without copying.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed::Truncated)?;
        self.0 = rest;
        Ok(*array)
    }

    pub(crate) fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn short(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_be_bytes)
    }

    pub(crate) fn int(&mut self) -> Result<i32, Malformed> {
        self.array().map(i32::from_be_bytes)
    }

    pub(crate) fn long(&mut self) -> Result<i64, Malformed> {
        self.array().map(i64::from_be_bytes)
    }

    pub(crate) fn short_bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.short()?;
        self.take(length.into())
    }

    /// `[bytes]`: any negative length is null.
    pub(crate) fn bytes(&mut self) -> Result<Option<&'a [u8]>, Malformed> {
        usize::try_from(self.int()?).ok().map(|length| self.take(length)).transpose()
    }

    pub(crate) fn string(&mut self) -> Result<&'a str, Malformed> {
        utf8(self.short_bytes()?)
    }

    pub(crate) fn long_string(&mut self) -> Result<&'a str, Malformed> {
        let length = self.int()?;
        utf8(self.take(usize::try_from(length).map_err(|_| Malformed::Length(length))?)?)
    }

    /// A `[short]` count and that many items. The list grows as items are found, so the count allocates nothing.
    pub(crate) fn list<T>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.short()?).map(|_| item(self)).collect()
    }

    /// A field that is there only when a flag says so.
    pub(crate) fn optional<T>(
        &mut self,
        present: bool,
        field: impl FnOnce(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Malformed> {
        present.then(|| field(self)).transpose()
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, Malformed> {
    str::from_utf8(bytes).map_err(|_| Malformed::Utf8)
}

/// Appends primitives to a body.
pub(crate) trait Writer {
    fn raw(&mut self, bytes: &[u8]);

    fn short(&mut self, value: u16) {
        self.raw(&value.to_be_bytes());
    }

    fn int(&mut self, value: i32) {
        self.raw(&value.to_be_bytes());
    }

    fn short_bytes(&mut self, bytes: &[u8]) {
        self.short(bytes.len() as u16);
        self.raw(bytes);
    }

    fn bytes(&mut self, bytes: Option<&[u8]>) {
        self.int(bytes.map_or(-1, |bytes| bytes.len() as i32));
        self.raw(bytes.unwrap_or_default());
    }

    /// `[string]`, cut to the 65,535 bytes that fit: an error message can quote any amount of a client's text.
    fn string(&mut self, text: &str) {
        self.short_bytes(&text.as_bytes()[..text.floor_char_boundary(u16::MAX.into())]);
    }

    fn string_list(&mut self, list: &[impl AsRef<str>]) {
        let count = u16::try_from(list.len()).unwrap_or(u16::MAX);
        self.short(count);
        list[..count.into()].iter().for_each(|text| self.string(text.as_ref()));
    }

    fn inetaddr(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => {
                self.raw(&[4]);
                self.raw(&address.octets());
            }
            IpAddr::V6(address) => {
                self.raw(&[16]);
                self.raw(&address.octets());
            }
        }
    }
}

impl Writer for Vec<u8> {
    #[inline]
    fn raw(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}
