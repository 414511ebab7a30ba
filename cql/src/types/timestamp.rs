//! The text of timestamps, dates and times.
//!
//! A timestamp without a zone is in UTC. Cassandra takes it to be in the zone of the server.

use jiff::tz::TimeZone;

use super::calendar::{self, DAY_MILLIS, DAY_NANOS, Day};

/// Each line has a zone, then the abbreviations and names that stand for it. As in Cassandra, the date and not the
/// name decides between standard and summer time, and an abbreviation that several zones use goes to the one that Java
/// picks: `BST` is Bougainville's.
const NAMED_ZONES: &str = include_str!("zones.txt");

/// The unread part of a text.
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    fn eat(&mut self, symbol: char) -> bool {
        self.0.strip_prefix(symbol).map(|rest| self.0 = rest).is_some()
    }

    fn expect(&mut self, symbol: char) -> Option<&mut Self> {
        self.eat(symbol).then_some(self)
    }

    fn digits(&mut self) -> &'a str {
        let digits;
        (digits, self.0) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    fn below(&mut self, limit: i64) -> Option<i64> {
        self.digits().parse().ok().filter(|&number| number < limit)
    }

    /// Up to nine digits after a point, as nanoseconds.
    fn fraction(&mut self) -> Option<i64> {
        let digits = self.digits();
        (digits.len() <= 9).then(|| format!("{digits:0<9}").parse().ok())?
    }

    /// A day as `y-m-d`, and whether it was spelled as ISO 8601 demands.
    fn day(&mut self) -> Option<(Day, bool)> {
        let text = self.0;
        let sign = if !self.eat('+') && self.eat('-') { -1 } else { 1 };
        let year = sign * self.below(1_000_000_000)?;
        let day = Day { year, month: self.expect('-')?.below(13)? as i8, day: self.expect('-')?.below(32)? as i8 };
        Some((day, day.to_string() == text[..text.len() - self.0.len()]))
    }

    /// `h:m`, `h:m:s` or `h:m:s.fraction` as milliseconds. 24:00 is the end of the day.
    fn clock(&mut self) -> Option<i64> {
        let mut millis = (self.below(25)? * 60 + self.expect(':')?.below(60)?) * 60_000;
        if self.eat(':') {
            millis += self.below(60)? * 1000;
            if self.eat('.') {
                millis += self.fraction()? / 1_000_000;
            }
        }
        (millis <= DAY_MILLIS).then_some(millis)
    }
}

fn is_integer(text: &str) -> bool {
    text.strip_prefix('-').unwrap_or(text).bytes().all(|byte| byte.is_ascii_digit())
}

/// Reads milliseconds since the epoch: that number, `now`, or a date with an optional time and zone.
pub(super) fn parse_timestamp(text: &str) -> Option<i64> {
    if is_integer(text) {
        return text.parse().ok();
    } else if text.eq_ignore_ascii_case("now") {
        return Some(jiff::Timestamp::now().as_millisecond());
    }
    let mut cursor = Cursor(text);
    let (day, iso) = cursor.day()?;
    let has_clock = matches!(cursor.0.as_bytes(), [b'T' | b' ', b'0'..=b'9', ..]);
    let clock = if has_clock {
        cursor.0 = &cursor.0[1..];
        cursor.clock().filter(|_| day.year > 0 && !text.starts_with('+'))?
    } else {
        iso.then_some(0)?
    };
    let local = day.number()?.checked_mul(DAY_MILLIS)?.checked_add(clock)?;
    let offset = match cursor.0.strip_prefix(' ') {
        _ if cursor.0.is_empty() => 0,
        Some(zone) => parse_offset(zone).or_else(|| zone_offset(zone, local))?,
        None if cursor.0 == "z" && !has_clock => 0,
        None if has_clock && cursor.0.len() > "+hh:mm".len() => return None,
        None => parse_offset(cursor.0)?,
    };
    local.checked_sub(offset * 1000)
}

/// `Z`, `+hh`, `+hhmm`, `+hh:mm` or `+hh:mm:ss` as seconds.
fn parse_offset(text: &str) -> Option<i64> {
    let (sign, pairs) = match *text.as_bytes() {
        [b'Z'] => return Some(0),
        [sign, a, b] => (sign, [[a, b], *b"00", *b"00"]),
        [sign, a, b, c, d] | [sign, a, b, b':', c, d] => (sign, [[a, b], [c, d], *b"00"]),
        [sign, a, b, b':', c, d, b':', e, f] => (sign, [[a, b], [c, d], [e, f]]),
        _ => return None,
    };
    let below_sixty = |[tens, ones]: [u8; 2]| Some(char::from(tens).to_digit(6)? * 10 + char::from(ones).to_digit(10)?);
    let seconds = pairs.into_iter().try_fold(0, |sum, pair| Some(sum * 60 + i64::from(below_sixty(pair)?)))?;
    match sign {
        _ if seconds > 18 * 3600 => None,
        b'+' => Some(seconds),
        b'-' => Some(-seconds),
        _ => None,
    }
}

/// The offset in seconds of the named zone at a local time.
fn zone_offset(name: &str, local_millis: i64) -> Option<i64> {
    match ["UTC", "GMT", "UT"].iter().find_map(|prefix| name.strip_prefix(prefix)) {
        Some("") => return Some(0),
        Some(offset) if offset.contains(':') => return parse_offset(offset),
        _ => {}
    }
    let mut named = NAMED_ZONES.lines().filter_map(|line| line.split_once(", "));
    let id = named.find(|(_, names)| names.split(", ").any(|known| known == name)).map_or(name, |(id, _)| id);
    let zone = TimeZone::get(id).ok().filter(|zone| zone.iana_name() == Some(id))?;
    let local = TimeZone::UTC.to_datetime(jiff::Timestamp::from_millisecond(local_millis).ok()?);
    let instant = zone.to_timestamp(local).ok()?;
    Some((local_millis - instant.as_millisecond()) / 1000)
}

/// Reads a serialized `date`: `yyyy-mm-dd`, or the stored number itself.
pub(super) fn parse_date(text: &str) -> Option<[u8; 4]> {
    if is_integer(text) {
        return u32::try_from(text.parse::<i64>().ok()?).ok().map(u32::to_be_bytes);
    }
    let mut cursor = Cursor(text);
    let (day, iso) = cursor.day()?;
    let days = day.number()?;
    let valid = iso && cursor.0.is_empty() && Day::from_number(days) == day && i32::try_from(days).is_ok();
    valid.then(|| calendar::date_bytes(days))
}

/// Reads nanoseconds since midnight: that number, or `h:m:s` with an optional fraction.
pub(super) fn parse_time(text: &str) -> Option<i64> {
    if is_integer(text) {
        return text.parse().ok().filter(|nanos| (0..DAY_NANOS).contains(nanos));
    }
    let mut cursor = Cursor(text.trim());
    let seconds = (cursor.below(24)? * 60 + cursor.expect(':')?.below(60)?) * 60 + cursor.expect(':')?.below(60)?;
    let nanos = if cursor.0.len() > 1 && cursor.eat('.') { cursor.fraction()? } else { 0 };
    cursor.0.is_empty().then_some(seconds * 1_000_000_000 + nanos)
}

/// Prints a timestamp in UTC, with `separator` between date and time. Years before 1 count backwards from 1 BC.
pub(super) fn format_timestamp(millis: i64, separator: char) -> String {
    let day = Day::from_number(millis.div_euclid(DAY_MILLIS));
    let day = Day { year: if day.year > 0 { day.year } else { 1 - day.year }, ..day };
    format!("{day}{separator}{}Z", &format_time(millis.rem_euclid(DAY_MILLIS) * 1_000_000)[..12])
}

/// Prints nanoseconds since midnight as `hh:mm:ss.fffffffff`.
pub(super) fn format_time(nanos: i64) -> String {
    let seconds = nanos / 1_000_000_000;
    format!("{:02}:{:02}:{:02}.{:09}", seconds / 3600, seconds / 60 % 60, seconds % 60, nanos % 1_000_000_000)
}
