//! How an index compares values. A storage-attached one first folds them: text by the options `case_sensitive`,
//! `normalize` and `ascii`, and both kinds of address into one form. A legacy one tells the decimals 1.0 and 1.00 apart.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::net::Ipv4Addr;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::{decompose_compatible, is_combining_mark};

use crate::schema::{Index, IndexKind};
use crate::types::Type;

/// The default changes nothing.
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
            term.is_text() && index.options.get(option).is_some_and(|given| given.eq_ignore_ascii_case(value))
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
        if !(self.lowercase || self.normalize || self.ascii) {
            return value.into();
        }
        let mut text = String::from_utf8_lossy(value).into_owned();
        if self.lowercase {
            text = text.to_lowercase();
        }
        if self.normalize {
            text = text.nfc().collect();
        }
        if self.ascii {
            text = to_ascii(&text);
        }
        text.into_bytes().into()
    }
}

/// Replaces each character that has a plain ASCII counterpart by that, and keeps the others.
fn to_ascii(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for c in text.chars() {
        let mut plain = String::new();
        decompose_compatible(c, |part| match without_decomposition(part) {
            Some(replacement) => plain.push_str(replacement),
            None => plain.extend(Some(part).filter(|&part| !is_combining_mark(part))),
        });
        if plain.is_ascii() && !plain.trim().is_empty() { folded.push_str(&plain) } else { folded.push(c) }
    }
    folded
}

/// The letters and marks that Unicode does not decompose into ASCII.
fn without_decomposition(c: char) -> Option<&'static str> {
    const PAIRS: [(&str, &str); 25] = [
        ("ß", "ss"),
        ("ẞ", "SS"),
        ("æ", "ae"),
        ("Æ", "AE"),
        ("œ", "oe"),
        ("Œ", "OE"),
        ("þ", "th"),
        ("Þ", "TH"),
        ("ø", "o"),
        ("Ø", "O"),
        ("đð", "d"),
        ("ĐÐ", "D"),
        ("ł", "l"),
        ("Ł", "L"),
        ("ħ", "h"),
        ("Ħ", "H"),
        ("ŧ", "t"),
        ("Ŧ", "T"),
        ("ŋ", "n"),
        ("Ŋ", "N"),
        ("ı", "i"),
        ("ƒ", "f"),
        ("‘’‚‛‹›′", "'"),
        ("“”„«»", "\""),
        ("‐‒–—", "-"),
    ];
    PAIRS.iter().find(|pair| !c.is_ascii() && pair.0.contains(c)).map(|pair| pair.1)
}
