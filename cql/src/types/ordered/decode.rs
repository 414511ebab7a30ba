//! Ordered forms back to values.

use num_bigint::Sign;

use super::*;
use crate::syntax::ast::Order;
use crate::types::custom::{Class, Comparator, Component, CustomType, flip_signs};
use crate::types::number::{self, Scientific};
use crate::types::{Type, packed, timeuuid};
use crate::{Error, Result};

/// Appends to `out` the value whose ordered form starts `key`, and returns the rest of the key.
pub fn decode<'a>(ty: &Type, order: Order, key: &'a [u8], out: &mut Vec<u8>) -> Result<&'a [u8]> {
    let mut reader = Reader { rest: key, mask: if order == Order::Descending { 0xFF } else { 0 } };
    match reader.value(ty, out) {
        Some(()) => Ok(reader.rest),
        None => Err(Error::Server(format!("a stored key does not hold a value of type {ty}; the data is damaged"))),
    }
}

/// What follows the ordered form that starts `key`.
pub fn skip<'a>(ty: &Type, order: Order, key: &'a [u8]) -> Result<&'a [u8]> {
    decode(ty, order, key, &mut Vec::new())
}

/// Reads the ascending form. Its methods return `None` at bytes that no value encodes to.
struct Reader<'a> {
    rest: &'a [u8],
    /// What to XOR each byte with.
    mask: u8,
}

impl Reader<'_> {
    fn byte(&mut self) -> Option<u8> {
        Some(self.rest.split_off_first()? ^ self.mask)
    }

    /// Consumes the next byte if it is `marker`.
    fn eat(&mut self, marker: u8) -> bool {
        let found = self.rest.first() == Some(&(marker ^ self.mask));
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    /// Shifts the next `length` bytes into `number`.
    fn shift_in(&mut self, number: i128, length: u8) -> Option<i128> {
        let bytes = self.rest.split_off(..usize::from(length))?;
        Some(bytes.iter().fold(number, |number, byte| number << 8 | i128::from(byte ^ self.mask)))
    }

    fn integer(&mut self) -> Option<i128> {
        match self.byte()? {
            ..=LOW | HIGH.. => None,
            lead @ ..FIRST_SMALL => self.shift_in(-1, FIRST_SMALL - lead),
            lead @ ..=LAST_SMALL => Some(i128::from(lead) - i128::from(ZERO)),
            lead => self.shift_in(0, lead - LAST_SMALL),
        }
    }

    fn value(&mut self, ty: &Type, out: &mut Vec<u8>) -> Option<()> {
        if self.eat(EMPTY) {
            return Some(());
        }
        match ty {
            Type::Ascii | Type::Text | Type::Blob | Type::Inet | Type::Duration => self.bytes(out)?,
            Type::Boolean | Type::TinyInt => out.push(self.integer()? as u8),
            Type::SmallInt => out.extend_from_slice(&(self.integer()? as i16).to_be_bytes()),
            Type::Int => out.extend_from_slice(&(self.integer()? as i32).to_be_bytes()),
            Type::Date => out.extend_from_slice(&((self.integer()? + EPOCH_DAY) as u32).to_be_bytes()),
            Type::BigInt | Type::Counter | Type::Timestamp | Type::Time => {
                out.extend_from_slice(&(self.integer()? as i64).to_be_bytes())
            }
            Type::Float | Type::Double => {
                let width = if *ty == Type::Float { 4 } else { 8 };
                self.eat(LOW).then_some(())?;
                let rank = (self.shift_in(0, width)? as u64) << (64 - 8 * width);
                out.extend_from_slice(&number::float_of_rank(rank)[..width.into()]);
            }
            Type::TimeUuid => out.extend_from_slice(&timeuuid::timeuuid_of_rank(self.shift_in(0, 16)? as u128)),
            Type::Uuid => {
                let version = self.byte()?.checked_sub(UUID_VERSION_0)?;
                out.extend_from_slice(&timeuuid::uuid_of_rank(version, self.shift_in(0, 16)? as u128));
            }
            Type::Custom(custom) if custom.is_uuid() => {
                self.eat(LOW).then_some(())?;
                out.extend(flip_signs(&self.shift_in(0, 16)?.to_be_bytes()));
            }
            Type::Custom(custom) => self.composite(custom, out)?,
            Type::VarInt => self.varint(out)?,
            Type::Decimal => out.append(&mut self.decimal()?.into_bytes()?),
            Type::List { element, .. } | Type::Set { element, .. } => self.collection(&[element], out)?,
            Type::Map { key, value, .. } => self.collection(&[key, value], out)?,
            Type::Vector { element, dimension } => self.vector(element, *dimension, out)?,
            Type::Tuple(_) | Type::Udt { .. } => self.components(ty, out)?,
        }
        Some(())
    }

    fn bytes(&mut self, out: &mut Vec<u8>) -> Option<()> {
        let _lead = self.eat(LOW) || self.eat(HIGH);
        loop {
            let mask = self.mask;
            let plain = self.rest.iter().position(|byte| byte ^ mask <= ESCAPE)?;
            out.extend(self.rest.split_off(..plain)?.iter().map(|byte| byte ^ mask));
            if self.byte()? != ESCAPE {
                return Some(());
            }
            out.push(self.byte()?.checked_sub(1)?);
        }
    }

    fn composite(&mut self, custom: &CustomType, out: &mut Vec<u8>) -> Option<()> {
        for position in 0.. {
            if !self.eat(LOW) {
                break;
            }
            let (mut class, mut value) = (Vec::new(), Vec::new());
            let comparator = match &custom.0 {
                Class::Composite(types) => types.get(position)?.clone(),
                _ => self.bytes(&mut class).and_then(|()| Comparator::parse(str::from_utf8(&class).ok()?))?,
            };
            let flip = if comparator.order() == Order::Descending { 0xFF } else { 0 };
            self.mask ^= flip;
            self.value(&comparator.ty, &mut value)?;
            self.mask ^= flip;
            custom.append(&Component { comparator, value: &value, end: self.integer()? as i8 }, out)?;
        }
        self.eat(END).then_some(())
    }

    fn varint(&mut self, out: &mut Vec<u8>) -> Option<()> {
        if self.eat(LOW) || self.eat(HIGH) {
            let length = usize::try_from(self.integer()?.abs()).ok()?;
            out.extend(self.rest.split_off(..length)?.iter().map(|byte| byte ^ self.mask));
        } else {
            out.extend_from_slice(number::trim_varint(&self.integer()?.to_be_bytes()));
        }
        Some(())
    }

    fn decimal(&mut self) -> Option<Scientific> {
        let (sign, flip) = match self.byte()? {
            DECIMAL_NEGATIVE => (Sign::Minus, 0xFF),
            DECIMAL_ZERO => return Some(Scientific { sign: Sign::NoSign, exponent: 0, digits: Vec::new() }),
            DECIMAL_POSITIVE => (Sign::Plus, 0),
            _ => return None,
        };
        self.mask ^= flip;
        let exponent = self.integer().filter(|exponent| exponent.abs() < 1 << 40)? as i64;
        let mut digits = Vec::new();
        while let Some(pair) = self.byte()?.checked_sub(1) {
            digits.extend([pair / 10, pair % 10]);
        }
        digits.pop_if(|last| *last == 0);
        self.mask ^= flip;
        Some(Scientific { sign, exponent, digits })
    }

    fn collection(&mut self, types: &[&Type], out: &mut Vec<u8>) -> Option<()> {
        self.eat(LOW).then_some(())?;
        let (start, mut count) = (out.len(), 0);
        out.extend_from_slice(&[0; 4]);
        while !self.eat(END) {
            for ty in types {
                packed::put_with(out, |out| self.value(ty, out))?;
            }
            count += 1;
        }
        packed::set_count(out, start, count);
        Some(())
    }

    fn vector(&mut self, element: &Type, dimension: usize, out: &mut Vec<u8>) -> Option<()> {
        self.eat(LOW).then_some(())?;
        let mut elements = Vec::new();
        for _ in 0..dimension {
            self.value(element, elements.push_mut(Vec::new()))?;
        }
        out.append(&mut packed::pack_vector(element, elements));
        self.eat(END).then_some(())
    }

    fn components(&mut self, ty: &Type, out: &mut Vec<u8>) -> Option<()> {
        self.eat(LOW).then_some(())?;
        let mut ended = false;
        for component in (0..).map_while(|position| ty.component(position)) {
            ended = ended || self.eat(END);
            if ended || self.eat(NULL) {
                packed::put(out, None);
            } else {
                packed::put_with(out, |out| self.value(component, out))?;
            }
        }
        (ended || self.eat(END)).then_some(())
    }
}
