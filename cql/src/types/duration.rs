//! Durations: months, days and nanoseconds, serialized as three zigzag vints.

use std::fmt;

use super::packed;

/// A `duration`. No two of its parts have opposite signs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Duration {
    /// Calendar months.
    pub months: i32,
    /// Calendar days.
    pub days: i32,
    /// Nanoseconds.
    pub nanos: i64,
}

/// A unit's symbol, the part that it adds to (months, days, nanoseconds), and how much. Largest first.
const UNITS: [(&str, usize, i64); 10] = [
    ("y", 0, 12),
    ("mo", 0, 1),
    ("w", 1, 7),
    ("d", 1, 1),
    ("h", 2, 3_600_000_000_000),
    ("m", 2, 60_000_000_000),
    ("s", 2, 1_000_000_000),
    ("ms", 2, 1_000_000),
    ("us", 2, 1_000),
    ("ns", 2, 1),
];

impl Duration {
    /// Reads a serialized duration.
    pub fn from_bytes(mut value: &[u8]) -> Option<Duration> {
        let mut part = || packed::take_vint(&mut value).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        Duration::from_parts([part()?, part()?, part()?])
    }

    /// The serialized form.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut out = Vec::new();
        self.parts().into_iter().for_each(|part| packed::put_vint(&mut out, (part << 1 ^ part >> 63) as u64));
        out
    }

    /// Reads `1h30m` or one of ISO 8601's forms (`P1DT2H`, `P3W`, `P0001-02-03T04:05:06`), after an optional `-`.
    pub fn parse(text: &str) -> Option<Duration> {
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |text| (-1, text));
        let parts = match text.strip_prefix('P') {
            Some(iso) => sum_units(&iso_to_units(iso)?)?,
            None if text.is_empty() => return None,
            None => sum_units(&text.to_lowercase().replace('µ', "u"))?,
        };
        Duration::from_parts(parts).and(Duration::from_parts(parts.map(|part| sign * part)))
    }

    /// Whether the duration goes back in time.
    pub fn is_negative(self) -> bool {
        self.parts().iter().any(|&part| part < 0)
    }

    fn parts(self) -> [i64; 3] {
        [self.months.into(), self.days.into(), self.nanos]
    }

    fn from_parts(parts: [i64; 3]) -> Option<Duration> {
        let one_sign = parts.iter().all(|&part| part >= 0) || parts.iter().all(|&part| part <= 0);
        let (months, days) = (parts[0].try_into().ok()?, parts[1].try_into().ok()?);
        one_sign.then_some(Duration { months, days, nanos: parts[2] })
    }
}

/// Adds up quantities such as `1h30m`, in which each unit is smaller than the one before.
fn sum_units(mut text: &str) -> Option<[i64; 3]> {
    let (mut parts, mut units) = ([0_i64; 3], UNITS.iter());
    while !text.is_empty() {
        let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let (symbol, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len()));
        let &(_, part, size) = units.find(|unit| unit.0 == symbol)?;
        parts[part] = number.parse::<i64>().ok()?.checked_mul(size)?.checked_add(parts[part])?;
        text = rest;
    }
    Some(parts)
}

/// Respells what follows the `P` of an ISO 8601 duration with the symbols of [`UNITS`].
fn iso_to_units(iso: &str) -> Option<String> {
    let spelled_with = |text: &str, letters: &str| {
        let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        shape.split('0').all(|symbol| symbol.len() <= 1 && letters.contains(symbol))
    };
    if iso.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).eq("0000-00-00T00:00:00".chars()) {
        let numbers = iso.split(['-', 'T', ':']).zip(["y", "mo", "d", "h", "m", "s"]);
        return Some(numbers.flat_map(|(number, symbol)| [number, symbol]).collect());
    }
    let (date, time) = iso.split_once('T').unwrap_or((iso, ""));
    let complete = !date.ends_with(|c: char| c.is_ascii_digit()) && !time.starts_with(|c: char| !c.is_ascii_digit());
    let valid = spelled_with(iso, "W") || (complete && spelled_with(date, "YMD") && spelled_with(time, "HMS"));
    valid.then(|| format!("{}{time}", date.replace('M', "mo")).to_lowercase())
}

/// Spells the duration as `1y2mo3d4h`. Zero is the empty string.
impl fmt::Display for Duration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_negative() {
            f.write_str("-")?;
        }
        let mut parts = self.parts().map(i64::unsigned_abs);
        for (symbol, part, size) in UNITS.into_iter().filter(|unit| unit.0 != "w") {
            if parts[part] >= size as u64 {
                write!(f, "{}{symbol}", parts[part] / size as u64)?;
                parts[part] %= size as u64;
            }
        }
        Ok(())
    }
}
