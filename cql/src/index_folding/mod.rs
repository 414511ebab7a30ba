//! How an index compares values. A storage-attached index first folds them: text by the options `case_sensitive`,
//! `normalize` and `ascii`, and both kinds of address into one form. A legacy index tells the decimals 1.0 and 1.00
//! apart.
//!
//! Text folds as in Cassandra 5.0 on JDK 17. `Record.java` asks Cassandra's classes for the tables and for the tests'
//! answers. Folded text is stored in indexes, so any change here needs them built again (`index::terms`).

mod ascii;
#[cfg(test)]
mod tests;
mod unicode;

use std::borrow::Cow;
use std::cmp::Ordering;
use std::net::Ipv4Addr;

use crate::schema::{Index, IndexKind};
use crate::types::Type;

/// What an index does to values before it compares them. The default changes nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Folding {
    lowercase: bool,
    normalize: bool,
    ascii: bool,
    widen_address: bool,
    by_bytes: bool,
    skips_empty: bool,
}

impl Folding {
    /// The folding of an index whose terms are of this type.
    pub fn of(index: &Index, term: &Type) -> Self {
        let is = |option: &str, value: &str| {
            index.kind == IndexKind::Sai
                && term.is_text()
                && index.options.get(option).is_some_and(|given| given.eq_ignore_ascii_case(value))
        };
        Self {
            lowercase: is("case_sensitive", "false"),
            normalize: is("normalize", "true"),
            ascii: is("ascii", "true"),
            widen_address: index.kind == IndexKind::Sai && *term == Type::Inet,
            skips_empty: index.kind == IndexKind::Sai && term.empty_is_null() && *term != Type::Boolean,
            by_bytes: index.kind == IndexKind::Legacy && *term == Type::Decimal,
        }
    }

    /// Whether any of the options for text is in use.
    pub fn changes_text(self) -> bool {
        self.lowercase || self.normalize || self.ascii
    }

    /// Whether the index acts as if a column with this value were null.
    pub fn skips(self, value: &[u8]) -> bool {
        self.skips_empty && value.is_empty()
    }

    /// Compares a value of type `ty` with an operand that has been folded.
    #[inline]
    pub fn compare(self, ty: &Type, value: &[u8], operand: &[u8]) -> Ordering {
        if self.by_bytes { value.cmp(operand) } else { ty.compare(&self.apply(value), operand) }
    }

    #[inline]
    pub fn apply(self, value: &[u8]) -> Cow<'_, [u8]> {
        if self.widen_address {
            let widen = |octets: [u8; 4]| Ipv4Addr::from(octets).to_ipv6_mapped().octets().to_vec().into();
            return value.try_into().map_or(value.into(), widen);
        }
        if !self.changes_text() {
            return value.into();
        }
        if value.is_ascii() {
            return if self.lowercase { value.to_ascii_lowercase().into() } else { value.into() };
        }
        let mut text = String::from_utf8_lossy(value).into_owned();
        if self.lowercase {
            text = unicode::lowercase(&text);
        }
        if self.normalize {
            text = unicode::normalize(&text);
        }
        if self.ascii {
            text = ascii::fold(&text);
        }
        text.into_bytes().into()
    }
}
