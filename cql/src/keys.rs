//! Primary keys, between their CQL values and the bytes that storage sorts.
//!
//! ```text
//! partition key = value                              with one column
//!               | (length:u16 value 0x00)+           with several, as in Cassandra, so that tokens agree
//! clustering    = the ordered form of each value     in a compact table, the last may be left out
//! spelling      = (length:i32 value)*                only if the ordered forms do not give the values back
//! ```

use std::borrow::Cow;

use terrace_storage::Span;

use crate::schema::{Column, Table};
use crate::types::{Type, ordered, packed, split_at_colons};
use crate::{Result, ensure};

/// The most bytes in a partition key, and in the values of a clustering key.
pub const MAX_KEY_LENGTH: usize = u16::MAX as usize;
const MAX_KEY_TEXT: usize = 256;

/// The partition key that has these values, one for each of its columns.
pub fn partition_key<'a>(values: &[Cow<'a, [u8]>]) -> Result<Cow<'a, [u8]>> {
    let key = compose(values)?;
    check_not_empty(&key).map(|()| key)
}

/// Refuses an empty partition key.
#[inline]
pub(crate) fn check_not_empty(key: &[u8]) -> Result<()> {
    ensure!(!key.is_empty(), "a partition key may not be empty");
    Ok(())
}

#[inline]
pub(crate) fn compose<'a>(values: &[Cow<'a, [u8]>]) -> Result<Cow<'a, [u8]>> {
    if let [only] = values {
        check_length("partition", only.len())?;
        return Ok(only.clone());
    }
    check_length("partition", composite_length(values))?;
    Ok(Cow::Owned(composite(values)))
}

/// The partition key of several columns, however long it is.
#[inline]
pub(crate) fn composite(values: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut key = Vec::with_capacity(composite_length(values));
    for value in values.iter().map(AsRef::as_ref) {
        key.extend_from_slice(&(value.len() as u16).to_be_bytes());
        key.extend_from_slice(value);
        key.push(0);
    }
    key
}

fn composite_length(values: &[impl AsRef<[u8]>]) -> usize {
    values.iter().map(|value| value.as_ref().len() + 3).sum()
}

/// The value that a partition key has for its column at `position`.
#[inline]
pub fn partition_value<'a>(table: &Table, key: &'a [u8], position: usize) -> Option<&'a [u8]> {
    if table.partition_key().len() == 1 {
        return Some(key);
    }
    let mut rest = key;
    let mut values = std::iter::from_fn(|| {
        let (length, tail) = rest.split_first_chunk()?;
        let (value, tail) = tail.split_at_checked(u16::from_be_bytes(*length).into())?;
        rest = tail.get(1..)?;
        Some(value)
    });
    values.nth(position)
}

/// A partition key as CQL literals, in parentheses if there are several, and cut to 256 characters. A key that is not valid,
/// as when it was cut short, is given as a blob.
pub fn partition_key_text(table: &Table, key: &[u8]) -> String {
    let literal = |column: &Column| {
        let value = partition_value(table, key, column.position).filter(|value| column.ty.validate(value).is_ok())?;
        Some(column.ty.to_literal(Some(value)))
    };
    let text = match table.partition_key().iter().map(literal).collect::<Option<Vec<_>>>().as_deref() {
        Some([only]) => only.clone(),
        Some(several) => format!("({})", several.join(", ")),
        None => Type::Blob.to_text(key),
    };
    text.char_indices().nth(MAX_KEY_TEXT).map_or_else(|| text.clone(), |(end, _)| format!("{}...", &text[..end]))
}

/// Reads a partition key as nodetool does: values without quotes, with colons between them.
pub fn parse_partition_key(table: &Table, text: &str) -> Result<Vec<u8>> {
    let columns = table.partition_key();
    let texts = if columns.len() == 1 { vec![text.to_owned()] } else { split_at_colons(text) };
    ensure!(
        texts.len() == columns.len(),
        "the partition key has {} columns; put colons between their values",
        columns.len()
    );
    let values = columns.iter().zip(&texts).map(|(column, text)| {
        Ok(Cow::Owned(match &column.ty {
            Type::Blob if !text.starts_with("0x") => Type::Blob.parse(&format!("0x{text}"))?,
            ty => ty.parse(text)?,
        }))
    });
    partition_key(&values.collect::<Result<Vec<_>>>()?).map(Cow::into_owned)
}

/// The clustering key of the head row. Unlike `&[]` it points at real memory, without which glibc takes a hundred times
/// as long to compare it on AVX-512.
pub(crate) const HEAD_ROW: &[u8] = Span::HEAD.start;

/// A clustering key as it is written. The default names the head row.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClusteringKey {
    /// What storage sorts rows by.
    pub key: Vec<u8>,
    /// The values' original bytes, to store with the row if `key` decodes to other bytes (1.0 for 1.00). Usually empty.
    pub spelling: Vec<u8>,
}

impl ClusteringKey {
    /// The key that has these values for the clustering columns of `table`.
    pub fn new(table: &Table, values: &[impl AsRef<[u8]>]) -> Result<Self> {
        check_length("clustering", values.iter().map(|value| value.as_ref().len()).sum())?;
        ensure!(
            !(table.is_compact && table.clustering().len() == 1 && values.iter().any(|it| it.as_ref().is_empty())),
            "the only clustering column of a table with COMPACT STORAGE cannot be empty"
        );
        Ok(Self::of_any(table, values))
    }

    /// Like [`ClusteringKey::new`], without the limits that a statement has. The values must be valid for their types.
    pub fn of_any(table: &Table, values: &[impl AsRef<[u8]>]) -> Self {
        let (mut this, mut exact) = (Self::default(), true);
        for (column, value) in table.clustering().iter().zip(values) {
            exact &= ordered::encode(&column.ty, column.order, value.as_ref(), &mut this.key);
        }
        if !exact {
            values.iter().for_each(|value| packed::put(&mut this.spelling, Some(value.as_ref())));
        }
        this
    }

    /// The bytes of `key`, in the form that is quick to compare: see [`HEAD_ROW`].
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        if self.key.is_empty() { HEAD_ROW } else { &self.key }
    }
}

/// Appends the values of a stored clustering key, packed like the components of a tuple.
pub fn clustering_values(table: &Table, mut key: &[u8], spelling: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if !spelling.is_empty() || key.is_empty() {
        out.extend_from_slice(spelling);
        return Ok(());
    }
    for column in table.clustering() {
        if key.is_empty() && table.is_compact {
            break;
        }
        key = packed::put_with(out, |out| ordered::decode(&column.ty, column.order, key, out))?;
    }
    Ok(())
}

/// The prefix of a stored clustering key that holds its first `columns`. The head row's is empty.
pub fn clustering_prefix<'a>(table: &Table, key: &'a [u8], columns: usize) -> Result<&'a [u8]> {
    if key.is_empty() || columns >= table.clustering().len() {
        return Ok(key);
    }
    let mut leading = table.clustering()[..columns].iter();
    let rest = leading.try_fold(key, |rest, column| match rest {
        [] if table.is_compact => Ok(rest),
        _ => ordered::skip(&column.ty, column.order, rest),
    })?;
    Ok(&key[..key.len() - rest.len()])
}

fn check_length(kind: &str, length: usize) -> Result<()> {
    ensure!(length <= MAX_KEY_LENGTH, "a {kind} key of {length} bytes is over the limit of {MAX_KEY_LENGTH} bytes");
    Ok(())
}
