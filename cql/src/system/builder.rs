//! Turns rows of named values into the partitions that storage would have returned for them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use terrace_storage::{Cell, Marker, PartitionBuf, PartitionBuilder, PartitionKey, Timestamp};
use uuid::Uuid;

use crate::Result;
use crate::keys::ClusteringKey;
use crate::schema::{OptionMap, Table};
use crate::types::{Type, cells, packed};

/// One partition of a system table.
pub(crate) type Partition = (PartitionKey, PartitionBuf);

/// A value in its serialized form, or null.
pub(super) struct Datum(Option<Vec<u8>>);

/// Collects the rows of one system table, whose partition key is a single column.
pub(super) struct TableBuilder<'a> {
    table: &'a Table,
    timestamp: Timestamp,
    is_wanted: &'a dyn Fn(&[u8]) -> bool,
    partitions: BTreeMap<Vec<u8>, PartitionBuilder>,
}

/// Adds a row to a [`TableBuilder`]: `row!(builder, [partition key, clustering values...], { column: value, ... })`.
macro_rules! row {
    ($builder:expr, [$partition:expr $(, $clustering:expr)*], $values:tt) => {
        $builder.add($partition.into(), &[$($clustering.into()),*], &$crate::system::builder::values!($values))
    };
}

/// The values of a row, each with the name of its column: `values!({ column: value, ... })`.
macro_rules! values {
    ({ $($column:ident: $value:expr),* $(,)? }) => {
        [$((stringify!($column), $value.into())),*]
    };
}
pub(super) use {row, values};

impl<'a> TableBuilder<'a> {
    pub fn new(table: &'a Table, timestamp: Timestamp, is_wanted: &'a dyn Fn(&[u8]) -> bool) -> Self {
        TableBuilder { table, timestamp, is_wanted, partitions: BTreeMap::new() }
    }

    /// Whether the partition with this key will be read. The work of making any other can be saved.
    pub fn wants(&self, key: impl AsRef<[u8]>) -> bool {
        (self.is_wanted)(key.as_ref())
    }

    pub fn add(&mut self, partition: Datum, clustering: &[Datum], values: &[(&str, Datum)]) -> Result<()> {
        let timestamp = self.timestamp;
        let clustering = ClusteringKey::new(self.table, clustering)?;
        let mut row = self.partitions.entry(partition.0.unwrap_or_default()).or_default().row(&clustering.key);
        row.mark(Marker { timestamp, expiry: None });
        for (name, value) in values {
            let column = self.table.column(name)?;
            let Some(value) = &value.0 else { continue };
            let elements: Vec<(&[u8], &[u8])> = match column.ty {
                Type::Set { frozen: false, .. } => packed::elements(value).map(|element| (element, &[][..])).collect(),
                Type::Map { frozen: false, .. } => packed::entries(value).collect(),
                _ => {
                    row.cell(Cell::new(column.id, value, timestamp, None));
                    continue;
                }
            };
            for (key, value) in elements {
                let (path, value) = cells::keyed_cell(&column.ty, key, value);
                row.cell(Cell::new(column.id, &value, timestamp, None).at(&path));
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Partition> {
        self.partitions.into_iter().map(|(key, rows)| (PartitionKey::new(&key), rows.build())).collect()
    }
}

impl Datum {
    /// A list of texts, or a set if they are in order.
    pub fn texts(texts: impl IntoIterator<Item = impl AsRef<str>, IntoIter: ExactSizeIterator>) -> Datum {
        let texts = texts.into_iter();
        packed::pack_collection(texts.len(), texts.map(|text| text.as_ref().as_bytes().to_vec())).into()
    }
}

impl AsRef<[u8]> for Datum {
    fn as_ref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl<T: Into<Datum>> From<Option<T>> for Datum {
    fn from(value: Option<T>) -> Self {
        value.map_or(Datum(None), T::into)
    }
}

macro_rules! serialize {
    ($($value:ident: $ty:ty => $bytes:expr,)*) => {$(
        impl From<$ty> for Datum {
            fn from($value: $ty) -> Self {
                Datum(Some($bytes.into()))
            }
        }
    )*};
}

serialize! {
    bytes: Vec<u8> => bytes,
    text: &str => text,
    text: &String => text.as_str(),
    text: String => text,
    flag: bool => [u8::from(flag)],
    number: i32 => number.to_be_bytes(),
    number: i64 => number.to_be_bytes(),
    number: f64 => number.to_be_bytes(),
    id: Uuid => id.into_bytes(),
    address: IpAddr => match address.to_canonical() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    },
    map: &OptionMap => packed::pack_collection(map.len(), map.iter().flat_map(|(key, value)| [key, value])),
}
