//! The bytes of this crate's values. They are sent as postcard, and stored as a version byte and then postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The format version of all that is stored.
const FORMAT: u8 = 1;

/// Appends the postcard form of a value.
pub fn encode_into(out: &mut Vec<u8>, value: &impl Serialize) {
    postcard::to_io(value, out).expect("a vector takes any value of known length");
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    encode_into(&mut out, value);
    out
}

pub fn encode_stored(value: &impl Serialize, size_hint: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(size_hint + 64);
    encode_into(&mut out, &(FORMAT, value));
    out
}

pub fn decode_stored<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[FORMAT])?).ok()
}
