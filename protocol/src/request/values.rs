//! The values bound to a statement's markers.

use crate::notation::Reader;
use crate::{Malformed, Version};

/// One bound value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// A serialized value.
    Bytes(&'a [u8]),
    /// Null.
    Null,
    /// Leave what the marker stands for as it is (from v4 on).
    Unset,
}

/// A list of values, checked when it was decoded and still lying in the frame. It yields each with its name, if the
/// client binds by name.
#[derive(Clone, Debug)]
pub struct Values<'a> {
    rest: Reader<'a>,
    count: u16,
    named: bool,
    version: Version,
}

impl<'a> Values<'a> {
    /// Whether the values are bound by name, not by position.
    pub fn are_named(&self) -> bool {
        self.named
    }

    pub(super) fn none(version: Version) -> Self {
        Self { rest: Reader::default(), count: 0, named: false, version }
    }

    pub(super) fn decode(body: &mut Reader<'a>, version: Version, named: bool) -> Result<Self, Malformed> {
        let count = body.short()?;
        let values = Self { rest: *body, count, named, version };
        let mut check = values.clone();
        for _ in 0..count {
            check.read()?;
        }
        *body = check.rest;
        Ok(values)
    }

    #[inline]
    fn read(&mut self) -> Result<(Option<&'a str>, Value<'a>), Malformed> {
        let name = self.rest.optional(self.named, Reader::string)?;
        let value = match self.rest.int()? {
            length @ 0.. => Value::Bytes(self.rest.take(length as usize)?),
            -1 => Value::Null,
            _ if self.version < Version::V4 => Value::Null,
            -2 => Value::Unset,
            length => return Err(Malformed::Length(length)),
        };
        Ok((name, value))
    }
}

impl<'a> Iterator for Values<'a> {
    type Item = (Option<&'a str>, Value<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.count = self.count.checked_sub(1)?;
        self.read().ok()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count.into(), Some(self.count.into()))
    }
}

impl ExactSizeIterator for Values<'_> {}
