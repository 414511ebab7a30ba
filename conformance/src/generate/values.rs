//! Values, in the spelling that serves both as a CQL literal and as a script's bound value, and as JSON.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use super::random::{Random, commas};
use super::table::contains;
use crate::value::{Scalar, Type};

/// The values in a pool: few enough for keys to repeat.
const POOL_SIZE: usize = 3;

/// Each type's limits and odd cases, and a few plain values.
fn samples(scalar: Scalar) -> &'static str {
    match scalar {
        Scalar::Ascii => "'' 'a' 'A' 'ab' 'b' 'it''s' '1' '\"'",
        Scalar::Text => "'' 'a' 'A' 'ab' 'b' 'é' 'É' '😀' '～' 'it''s' 'a\\b' 'null'",
        Scalar::Blob => "0x 0x00 0x0000 0x0001 0x61 0x7f 0x80 0xff 0xff00 0x00000001",
        Scalar::Boolean => "true false",
        Scalar::Tinyint => "0 1 2 -1 100 127 -128",
        Scalar::Smallint => "0 1 2 -1 256 32767 -32768",
        Scalar::Int => "0 1 2 3 -1 -7 65536 2147483647 -2147483648",
        Scalar::Bigint | Scalar::Counter => "0 1 2 5 -1 4294967296 9223372036854775807 -9223372036854775808",
        Scalar::Varint => "0 1 -1 127 128 -129 9223372036854775808 -100000000000000000000000",
        Scalar::Decimal => "0 0.0 1 1.0 1.00 -1.5 0.001 1e3 1000 -2.5e-10 123456789012345678901234567890.5",
        Scalar::Float => "0.0 -0.0 1 0.1 -1.5 1e10 3.4028235e38 1e-45 NaN Infinity -Infinity",
        Scalar::Double => "0.0 -0.0 1 0.1 -2.5 1e21 1.7976931348623157e308 1e-7 NaN Infinity -Infinity",
        Scalar::Date => "2147483648 2147483647 2147503430 2147494605 0 4294967295",
        Scalar::Time => "0 1 1000000 45296789000000 86399999999999",
        Scalar::Timestamp => "0 1 -1 86400000 1709210096789 -62135596800000 253402300800000",
        Scalar::Duration => "0mo0d0ns 1mo0d0ns 0mo30d0ns 0mo0d3600000000000ns 14mo3d1001ns -1mo1d1000000ns",
        Scalar::Inet => "'0.0.0.0' '127.0.0.1' '255.255.255.255' '::' '::1' '2001:db8::1' 'ff00::'",
        Scalar::Timeuuid => {
            "00000001-0000-1000-8000-000000000000 00000000-0001-1000-8000-000000000000 \
             00000001-0000-1000-807f-000000000000 00000001-0000-1000-8080-000000000000 \
             123e4567-e89b-11d3-a456-426614174000"
        }
        Scalar::Uuid => {
            "00000001-0000-1000-8000-000000000000 00000000-0001-1000-8000-000000000000 \
             00000001-0000-1000-7f00-000000000000 00000000-0000-4000-8000-000000000000 \
             ffffffff-0000-4000-8000-000000000000 00000000-0000-0000-0000-000000000000"
        }
    }
}

/// Generates values. It remembers a small pool of them for each type.
pub(super) struct Values<'a> {
    random: &'a Random,
    /// The pooled values of each type, by the type's name.
    pools: RefCell<HashMap<String, Vec<String>>>,
}

impl<'a> Values<'a> {
    pub(super) fn new(random: &'a Random) -> Self {
        Self { random, pools: RefCell::default() }
    }

    /// A value from the type's pool.
    pub(super) fn pooled(&self, kind: &Type) -> String {
        let name = kind.to_string();
        if !self.pools.borrow().contains_key(&name) {
            let pool = (0..POOL_SIZE).map(|_| self.fresh(kind)).collect();
            self.pools.borrow_mut().insert(name.clone(), pool);
        }
        self.random.pick(&self.pools.borrow()[&name])
    }

    /// Usually a pooled value, and sometimes a new one.
    pub(super) fn value(&self, kind: &Type) -> String {
        if self.random.chance(80) { self.pooled(kind) } else { self.fresh(kind) }
    }

    fn fresh(&self, kind: &Type) -> String {
        match kind {
            Type::Scalar(scalar) => self.scalar_value(*scalar),
            _ => self.composite(kind, &|part| self.value(part)),
        }
    }

    /// A literal of a type with parts, each made by `part`.
    pub(super) fn composite(&self, kind: &Type, part: &dyn Fn(&Type) -> String) -> String {
        let size = usize::from(self.random.chance(85))..=3;
        let field = |kind| if self.random.chance(15) { "null".to_owned() } else { part(kind) };
        match kind {
            Type::List(element) => format!("[{}]", self.random.list(size, || part(element))),
            Type::Set(element) if contains(element, Scalar::Decimal) => {
                format!("{{{}}}", commas(self.distinct_keys(size, || self.value(element))))
            }
            Type::Set(element) => format!("{{{}}}", self.random.list(size, || part(element))),
            Type::Map(key, value) => {
                let keys = self.distinct_keys(size, || self.value(key));
                format!("{{{}}}", commas(keys.iter().map(|key| format!("{key}: {}", part(value)))))
            }
            Type::Tuple(elements) => format!("({})", commas(elements.iter().map(field))),
            Type::User(_, fields) => {
                format!("{{{}}}", commas(fields.iter().map(|(name, kind)| format!("{name}: {}", field(kind)))))
            }
            Type::Vector(element, size) => format!("[{}]", self.random.list(*size..=*size, || part(element))),
            Type::Scalar(_) | Type::Custom(_) => self.value(kind),
        }
    }

    /// Keys for one literal, no two equal: which of two equal keys Cassandra keeps is left to chance.
    fn distinct_keys(&self, count: RangeInclusive<usize>, make: impl Fn() -> String) -> Vec<String> {
        // Equal values have the same scalars in them, however they are spelled and ordered.
        let scalars = |text: &str| -> BTreeSet<String> {
            let words = text
                .split(|letter| "[]{}(),: \"\\".contains(letter))
                .filter(|word| !["", "null", "f0", "f1", "f2"].contains(word));
            words.map(|word| word.parse::<f64>().map_or(word.to_owned(), |number| number.to_string())).collect()
        };
        let mut seen = BTreeSet::new();
        (0..self.random.within(count)).map(|_| make()).filter(|key| seen.insert(scalars(key))).collect()
    }

    fn scalar_value(&self, scalar: Scalar) -> String {
        let bits = self.random.bits();
        let any_size = bits as i64 >> self.random.below(64);
        match scalar {
            _ if self.random.chance(75) => self.random.word(samples(scalar)).to_owned(),
            Scalar::Tinyint => (bits as i8).to_string(),
            Scalar::Smallint => (bits as i16).to_string(),
            Scalar::Int => (any_size as i32).to_string(),
            Scalar::Bigint | Scalar::Varint => any_size.to_string(),
            Scalar::Decimal | Scalar::Float | Scalar::Double => format!("{any_size}e-{}", self.random.below(12)),
            Scalar::Timestamp => (bits as i64 >> 21).to_string(),
            Scalar::Date => ((1 << 31) + (bits as i64 >> 48)).to_string(),
            Scalar::Time => (bits % 86_400_000_000_000).to_string(),
            Scalar::Ascii | Scalar::Text => format!("'{bits:x}'"),
            Scalar::Blob => format!("0x{bits:016x}"),
            _ => self.random.word(samples(scalar)).to_owned(),
        }
    }

    /// A JSON document of the type, not yet quoted for CQL.
    pub(super) fn json(&self, kind: &Type) -> String {
        let string = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        match kind {
            Type::List(element) => format!("[{}]", self.random.list(0..=3, || self.json(element))),
            Type::Set(element) => format!("[{}]", commas(self.distinct_keys(0..=3, || self.json(element)))),
            Type::Vector(element, size) => format!("[{}]", self.random.list(*size..=*size, || self.json(element))),
            Type::Tuple(elements) => format!("[{}]", commas(elements.iter().map(|kind| self.json(kind)))),
            Type::Map(key, value) => {
                let entry = |key: String| {
                    format!("{}: {}", if key.starts_with('"') { key } else { string(&key) }, self.json(value))
                };
                format!("{{{}}}", commas(self.distinct_keys(0..=3, || self.json(key)).into_iter().map(entry)))
            }
            Type::User(_, fields) => {
                let given = self.random.some(0..=4, fields);
                format!("{{{}}}", commas(given.iter().map(|(name, kind)| format!("\"{name}\": {}", self.json(kind)))))
            }
            Type::Scalar(Scalar::Date | Scalar::Time) => string(&self.pooled(kind)),
            Type::Scalar(_) | Type::Custom(_) => {
                let value = self.pooled(kind);
                let is_plain = value.parse::<bool>().is_ok() || value.parse::<f64>().is_ok_and(f64::is_finite);
                match value.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
                    Some(text) => string(&text.replace("''", "'")),
                    None if is_plain && self.random.chance(80) => value,
                    None => string(&value),
                }
            }
        }
    }

    /// A value for an embedding.
    pub(super) fn point(&self) -> String {
        format!("[{}]", self.random.list(2..=2, || self.random.word("1 2 -3 0.5 7 -10").to_owned()))
    }
}

pub(super) fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
