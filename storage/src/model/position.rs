//! Positions in the order of a table, and ranges of them. SSTables are bounded and clipped by these.
//!
//! Most positions lie between tokens. One lies inside a partition only where that is too large for one SSTable.
//!
//! ```text
//! position = token:u64 (0, before it | 1 key:bytes clustering:bytes | 2, after it)
//! ```

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Clustering, KeyRef, PartitionKey, Span, Token};
use crate::codec::{Put, Reader};

/// A place between two rows of a table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    token: Token,
    offset: Offset,
}

/// Where a position lies among the partitions of its token.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Offset {
    Before,
    /// In the partition with this key, just before this clustering key.
    Within(Arc<(Box<[u8]>, Clustering)>),
    After,
}

/// The rows from `start` up to `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyRange {
    pub start: Position,
    pub end: Position,
}

impl Position {
    pub const MIN: Self = Self::before(Token::MIN);
    pub const MAX: Self = Self::after(Token::MAX);

    pub const fn before(token: Token) -> Self {
        Self { token, offset: Offset::Before }
    }

    pub const fn after(token: Token) -> Self {
        Self { token, offset: Offset::After }
    }

    /// Just before a clustering key of a partition.
    pub fn within(key: &PartitionKey, clustering: &[u8]) -> Self {
        Self { token: key.token(), offset: Offset::Within(Arc::new((key.bytes().into(), clustering.into()))) }
    }

    pub fn token(&self) -> Token {
        self.token
    }

    pub fn is_between_tokens(&self) -> bool {
        !matches!(self.offset, Offset::Within(_))
    }

    /// A lower bound on the keys that have rows after this position. `None` if there can be none.
    pub fn first_key(&self) -> Option<PartitionKey> {
        Some(match &self.offset {
            Offset::Before => PartitionKey::before(self.token),
            Offset::Within(place) => KeyRef { token: self.token, bytes: &place.0 }.into(),
            Offset::After => PartitionKey::before(Token(self.token.0.checked_add(1)?)),
        })
    }

    /// The clustering key at which this position cuts a partition. Its start or its end, if it lies outside.
    #[inline]
    pub fn cut_of(&self, key: KeyRef<'_>) -> &[u8] {
        let order = self.token.cmp(&key.token).then_with(|| match &self.offset {
            Offset::Before => Ordering::Less,
            Offset::Within(place) => (*place.0).cmp(key.bytes),
            Offset::After => Ordering::Greater,
        });
        match (order, &self.offset) {
            (Ordering::Equal, Offset::Within(place)) => &place.1,
            (Ordering::Greater, _) => Span::ALL.end,
            _ => Span::ALL.start,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.token.0 as u64);
        match &self.offset {
            Offset::Before => out.push(0),
            Offset::Within(place) => {
                out.push(1);
                out.put_bytes(&place.0);
                out.put_bytes(&place.1);
            }
            Offset::After => out.push(2),
        }
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let token = Token(reader.u64()? as i64);
        let offset = match reader.u8()? {
            0 => Offset::Before,
            1 => {
                let (key, clustering) = (reader.bytes()?, reader.bytes()?);
                Span::ALL.contains(clustering).then(|| Offset::Within(Arc::new((key.into(), clustering.into()))))?
            }
            2 => Offset::After,
            _ => return None,
        };
        Some(Self { token, offset })
    }
}

impl KeyRange {
    pub const ALL: Self = Self { start: Position::MIN, end: Position::MAX };

    pub fn of_tokens(tokens: &RangeInclusive<Token>) -> Self {
        Self { start: Position::before(*tokens.start()), end: Position::after(*tokens.end()) }
    }

    /// The tokens that it has a part of. It is not empty.
    pub fn token_range(&self) -> RangeInclusive<Token> {
        let first = self.start.token.0.saturating_add((self.start.offset == Offset::After).into());
        Token(first)..=Token(self.end.token.0.saturating_sub((self.end.offset == Offset::Before).into()))
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub fn contains(&self, position: &Position) -> bool {
        (&self.start..&self.end).contains(&position)
    }

    /// The rows in both ranges; perhaps none.
    pub fn intersect(&self, other: &Self) -> Self {
        Self { start: (&self.start).max(&other.start).clone(), end: (&self.end).min(&other.end).clone() }
    }

    /// The part of a partition that lies inside; perhaps none.
    #[inline]
    pub fn span_of(&self, key: KeyRef<'_>) -> Span<'_> {
        Span { start: self.start.cut_of(key), end: self.end.cut_of(key) }
    }

    /// How many tokens the range touches.
    pub fn tokens(&self) -> f64 {
        self.end.token.0.abs_diff(self.start.token.0) as f64 + 1.0
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.start.encode(out);
        self.end.encode(out);
    }

    /// Reads a range that is not empty.
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { start: Position::decode(reader)?, end: Position::decode(reader)? }).filter(|it| !it.is_empty())
    }
}
