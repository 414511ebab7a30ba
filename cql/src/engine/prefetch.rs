//! The partition that a pipelined request will use, so that the store can prefetch the memory of several at once.
//!
//! This is only a hint. An invalid request is skipped here, and fails when it is executed.

use std::borrow::Cow;

use smallvec::SmallVec;
use terrace_storage::{Intent, TableId};

use crate::keys;
use crate::select::Select;
use crate::term::Value;
use crate::write::Write;

/// How many pipelined requests to prefetch for at once.
pub const PREFETCH_DEPTH: usize = 16;

/// The one partition that a statement uses, if bind markers alone name it.
pub(super) struct PrefetchTarget {
    table: TableId,
    markers: Vec<u16>,
}

impl PrefetchTarget {
    pub fn of_select(select: &Select) -> Option<Self> {
        if !select.peeks_one_partition() {
            return None;
        }
        Some(Self { table: select.table().id, markers: select.partition_key_markers()? })
    }

    /// A write that reads nothing has none: storage prefetches for it when it applies its group.
    pub fn of_write(write: &Write) -> Option<Self> {
        Some(Self { table: write.table().id, markers: write.partition_key_markers().filter(|_| write.reads_first())? })
    }

    /// The hint for one execution, if its values give a partition key.
    pub fn intent<'a>(&self, values: impl Iterator<Item = Value<'a>> + Clone) -> Option<Intent<'a>> {
        Some(Intent { table: self.table, key: self.key(values)?, reads: true })
    }

    fn key<'a>(&self, values: impl Iterator<Item = Value<'a>> + Clone) -> Option<Cow<'a, [u8]>> {
        let value = |&marker: &u16| match values.clone().nth(marker.into())? {
            Value::Bytes(bytes) => Some(Cow::Borrowed(bytes)),
            Value::Null | Value::Unset => None,
        };
        match &self.markers[..] {
            [only] => value(only),
            several => keys::compose(&several.iter().map(value).collect::<Option<SmallVec<[_; 4]>>>()?).ok(),
        }
    }
}
