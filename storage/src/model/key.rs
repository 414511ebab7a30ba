//! Partition keys, which sort by token and then by bytes.

use smallvec::SmallVec;

use super::Token;

/// A serialized partition key with its token.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct PartitionKey {
    token: Token,
    bytes: SmallVec<[u8; 24]>,
}

impl PartitionKey {
    /// The key with these bytes.
    pub fn new(bytes: &[u8]) -> Self {
        KeyRef::new(bytes).into()
    }

    /// Not a key but a bound: it sorts before every key with this token, and after all with a smaller one.
    pub fn before(token: Token) -> Self {
        Self { token, bytes: SmallVec::new() }
    }

    /// Not a key but a bound: the smallest one that sorts after this key.
    pub fn after(&self) -> Self {
        let mut after = self.clone();
        after.bytes.push(0);
        after
    }

    /// The key's token.
    pub fn token(&self) -> Token {
        self.token
    }

    /// The serialized key.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The same key, borrowed.
    pub fn as_ref(&self) -> KeyRef<'_> {
        KeyRef { token: self.token, bytes: &self.bytes }
    }
}

/// A borrowed [`PartitionKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyRef<'a> {
    /// The key's token.
    pub token: Token,
    /// The serialized key.
    pub bytes: &'a [u8],
}

impl<'a> KeyRef<'a> {
    /// The key with these bytes.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { token: Token::of(bytes), bytes }
    }
}

impl From<KeyRef<'_>> for PartitionKey {
    fn from(key: KeyRef<'_>) -> Self {
        Self { token: key.token, bytes: SmallVec::from_slice(key.bytes) }
    }
}
