//! The `mask_` functions, which hide all or part of a value.

use sha2::Digest;

use super::Function;
use super::resolve::Generic;
use crate::types::{Type, calendar, check_value_size, number, packed, timeuuid};
use crate::{Result, ensure, invalid};

/// `mask_null` and `mask_default`.
pub(super) fn constant(call: &Generic<'_>) -> Result<Function> {
    let ty = call.only_type()?;
    let is_default = call.name == "mask_default";
    Ok(Function::scalar(call.name, std::slice::from_ref(&ty), ty.clone(), move |call| {
        is_default.then(|| default_value(call.function.returns())).transpose()
    }))
}

fn default_value(ty: &Type) -> Result<Vec<u8>> {
    Ok(match ty {
        Type::Ascii | Type::Text => "****".into(),
        Type::Blob | Type::Custom(_) => Vec::new(),
        Type::Boolean | Type::TinyInt | Type::VarInt => vec![0],
        Type::SmallInt => vec![0; 2],
        Type::Duration => vec![0; 3],
        Type::Int | Type::Float | Type::Inet | Type::List { .. } | Type::Set { .. } | Type::Map { .. } => vec![0; 4],
        Type::Decimal => vec![0; 5],
        Type::BigInt | Type::Counter | Type::Double | Type::Time | Type::Timestamp => vec![0; 8],
        Type::Uuid => vec![0; 16],
        Type::Date => calendar::date_bytes(0).into(),
        Type::TimeUuid => timeuuid::first_at(0).into(),
        Type::Tuple(_) | Type::Udt { .. } => {
            let mut value = Vec::new();
            for component in ty.children() {
                packed::put(&mut value, Some(&default_value(component)?));
                check_value_size(value.len())?;
            }
            value
        }
        Type::Vector { element, dimension } => {
            let one = packed::pack_vector(element, [default_value(element)?]);
            check_value_size(one.len() * dimension)?;
            one.repeat(*dimension)
        }
    })
}

pub(super) fn replace(call: &Generic<'_>) -> Result<Function> {
    call.check_count(2..=2)?;
    let ty = call.type_or(0, call.expected)?;
    Ok(Function::scalar(call.name, &[ty.clone(), ty.clone()], ty, |call| Ok(call.arguments[1].map(Vec::from))))
}

/// `mask_inner(text, begin, end [, padding])` shows that many characters at each end; `mask_outer` hides them.
pub(super) fn partial(call: &Generic<'_>) -> Result<Function> {
    call.check_count(3..=4)?;
    let (ty, hides_inside) = (call.type_or(0, Some(&Type::Text))?, call.name == "mask_inner");
    ensure!(ty.is_text(), "{} takes text, not a {ty}", call.name);
    let parameters = [ty.clone(), Type::Int, Type::Int, Type::Text];
    Ok(Function::scalar(call.name, &parameters[..call.arguments.len()], ty, move |call| {
        // Positions count UTF-16 units, as in Cassandra.
        let units = |text| String::from_utf8_lossy(text).encode_utf16().collect::<Vec<_>>();
        let [padding] = units(call.argument(3).unwrap_or(b"*"))[..] else {
            return Err(invalid!("the padding of {} must be one character", call.function.name()));
        };
        let Some(text) = call.argument(0).map(units) else { return Ok(None) };
        let [begin, end] = [1, 2].map(|position| call.argument(position).map_or(0, number::integer));
        let inside = begin..text.len() as i64 - end;
        let masked =
            (0..).zip(text).map(|(at, unit)| if inside.contains(&at) == hides_inside { padding } else { unit });
        let fits = |c: &char| c.is_ascii() || *call.function.returns() != Type::Ascii;
        let masked: String = char::decode_utf16(masked).map(|c| c.ok().filter(fits).unwrap_or('?')).collect();
        Ok(Some(masked.into()))
    }))
}

/// `mask_hash(value [, algorithm])`.
pub(super) fn hash(call: &Generic<'_>) -> Result<Function> {
    call.check_count(1..=2)?;
    let parameters = [call.type_or(0, None)?, Type::Text];
    Ok(Function::scalar(call.name, &parameters[..call.arguments.len()], Type::Blob, |call| {
        let algorithm = String::from_utf8_lossy(call.argument(1).unwrap_or(b"SHA-256")).to_uppercase();
        let digest = match algorithm.as_str() {
            "MD5" => digest::<md5::Md5>,
            "SHA" | "SHA1" | "SHA-1" => digest::<sha1::Sha1>,
            "SHA224" | "SHA-224" => digest::<sha2::Sha224>,
            "SHA256" | "SHA-256" => digest::<sha2::Sha256>,
            "SHA384" | "SHA-384" => digest::<sha2::Sha384>,
            "SHA512" | "SHA-512" => digest::<sha2::Sha512>,
            "SHA-512/224" => digest::<sha2::Sha512_224>,
            "SHA-512/256" => digest::<sha2::Sha512_256>,
            "SHA3-224" => digest::<sha3::Sha3_224>,
            "SHA3-256" => digest::<sha3::Sha3_256>,
            "SHA3-384" => digest::<sha3::Sha3_384>,
            "SHA3-512" => digest::<sha3::Sha3_512>,
            _ => {
                return Err(invalid!(
                    "{algorithm} is not a hash algorithm; use MD5, SHA-1, SHA-256, SHA3-256 or their kin"
                ));
            }
        };
        Ok(call.arguments[0].map(digest))
    }))
}

fn digest<D: Digest>(value: &[u8]) -> Vec<u8> {
    D::digest(value).to_vec()
}
