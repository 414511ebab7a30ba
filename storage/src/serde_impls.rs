//! Serde for the types that have an encoding of their own: they travel as those bytes, which are checked on arrival.

use std::fmt;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::command::Command;
use crate::model::{Partition, PartitionBuf};
use crate::mutation::Mutation;

struct Decoder<T>(fn(&[u8]) -> Option<T>);

impl<T> Visitor<'_> for Decoder<T> {
    type Value = T;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("well-formed bytes")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<T, E> {
        self.0(bytes).ok_or_else(|| E::custom("the bytes do not decode"))
    }
}

macro_rules! as_bytes {
    ($($ty:ty: |$value:ident| $encode:expr, $decode:expr;)*) => {$(
        impl Serialize for $ty {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let $value = self;
                serializer.serialize_bytes($encode)
            }
        }

        impl<'de> Deserialize<'de> for $ty {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_bytes(Decoder($decode))
            }
        }
    )*};
}

as_bytes! {
    Mutation: |mutation| mutation.encoded(), Mutation::decode;
    Command: |command| &command.encode(), Command::decode;
    PartitionBuf: |partition| &partition.0, |bytes| {
        (bytes.is_empty() || Partition::check(bytes).is_some()).then(|| PartitionBuf(bytes.to_vec()))
    };
}
