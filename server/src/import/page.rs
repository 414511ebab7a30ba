//! Reads the bodies of responses. Values stay in their serialized form.

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes};

const ROWS: i32 = 2;
const ONE_TABLE: i32 = 0x01;
const MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;
const MAX_TYPE_DEPTH: usize = 128;

/// What is left to read of a body, or of a collection.
pub struct Body(pub Bytes);

/// A value, or null.
pub type Value = Option<Bytes>;

/// The rows of a result; none if it is of another kind.
#[derive(Default)]
pub struct Page {
    pub rows: Vec<Vec<Value>>,
    /// Where the next page starts, if there may be one.
    pub more: Value,
    pub size: usize,
}

impl Body {
    pub fn int(&mut self) -> Result<i32> {
        Ok(self.0.try_get_i32()?)
    }

    fn take(&mut self, len: usize) -> Result<Bytes> {
        ensure!(len <= self.0.len(), "a response ends too soon");
        Ok(self.0.split_to(len))
    }

    pub fn value(&mut self) -> Result<Value> {
        usize::try_from(self.int()?).ok().map(|len| self.take(len)).transpose()
    }

    pub fn short_bytes(&mut self) -> Result<Bytes> {
        let len = self.0.try_get_u16()?;
        self.take(len.into())
    }

    pub fn skip_strings(&mut self) -> Result<()> {
        (0..self.0.try_get_u16()?).try_for_each(|_| self.short_bytes().map(drop))
    }

    fn skip_type(&mut self, depth: usize) -> Result<()> {
        ensure!(depth < MAX_TYPE_DEPTH, "a type is nested too deeply");
        let (parts, are_named) = match self.0.try_get_u16()? {
            0x00 => return self.short_bytes().map(drop),
            0x01..0x20 => return Ok(()),
            0x20 | 0x22 => (1, false),
            0x21 => (2, false),
            0x30 => {
                (self.short_bytes().and_then(|_| self.short_bytes()).and_then(|_| Ok(self.0.try_get_u16()?))?, true)
            }
            0x31 => (self.0.try_get_u16()?, false),
            other => bail!("a column has the unknown type {other:#x}"),
        };
        (0..parts).try_for_each(|_| {
            are_named.then(|| self.short_bytes()).transpose()?;
            self.skip_type(depth + 1)
        })
    }

    /// Reads the body of a RESULT.
    pub fn page(mut self) -> Result<Page> {
        let size = self.0.len();
        if self.int()? != ROWS {
            return Ok(Page::default());
        }
        let (flags, columns) = (self.int()?, self.int()?);
        ensure!(columns > 0, "a result has no columns");
        let more = if flags & MORE_PAGES == 0 { None } else { self.value()? };
        for column in (0..columns).take_while(|_| flags & NO_METADATA == 0) {
            let names = if column == 0 || flags & ONE_TABLE == 0 { 3 } else { 1 };
            (0..names).try_for_each(|_| self.short_bytes().map(drop))?;
            self.skip_type(0)?;
        }
        let rows = (0..self.int()?).map(|_| (0..columns).map(|_| self.value()).collect()).collect::<Result<_>>()?;
        Ok(Page { rows, more, size })
    }
}

pub fn text(value: &Value) -> String {
    String::from_utf8_lossy(value.as_deref().unwrap_or_default()).into_owned()
}

/// An `int` or a `bigint`.
pub fn number(value: &Value) -> Result<Option<i64>> {
    let read = |bytes: &Bytes| match bytes.len() {
        4 => Ok(bytes.clone().get_i32().into()),
        8 => Ok(bytes.clone().get_i64()),
        len => bail!("a number has {len} bytes"),
    };
    value.as_ref().map(read).transpose()
}

pub fn bigint(number: i64) -> Value {
    Some(Bytes::copy_from_slice(&number.to_be_bytes()))
}

/// The elements of a list or a set.
pub fn elements(value: &Value) -> Result<Vec<Value>> {
    let Some(mut body) = value.clone().map(Body) else { return Ok(Vec::new()) };
    (0..body.int()?).map(|_| body.value()).collect::<Result<_>>().context("a collection is malformed")
}

/// A list or a set of these elements.
pub fn collection<'a>(elements: impl ExactSizeIterator<Item = &'a Value>) -> Value {
    let mut out = (elements.len() as u32).to_be_bytes().to_vec();
    for element in elements.map(|element| element.as_deref().unwrap_or_default()) {
        out.extend((element.len() as u32).to_be_bytes().iter().chain(element));
    }
    Some(out.into())
}
