//! Parsers for the text of settings. Each error completes the sentence "it must be ...".

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: usize = 1 << 30;

/// A default size. It displays in whole units, rounded down, which is how [`size`] reads it.
pub struct Bytes(pub usize);

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes @ GIB.. if bytes.is_multiple_of(GIB) => write!(out, "{}GiB", bytes / GIB),
            bytes @ MIB.. => write!(out, "{}MiB", bytes / MIB),
            bytes => write!(out, "{}KiB", bytes / KIB),
        }
    }
}

pub fn flag(text: &str) -> Result<bool, String> {
    one_of([("true", true), ("false", false)])(text)
}

pub fn text(text: &str) -> Result<String, String> {
    if text.is_empty() { Err("at least one character".into()) } else { Ok(text.into()) }
}

pub fn path(path: &str) -> Result<PathBuf, String> {
    text(path).map(PathBuf::from)
}

/// Of a name's addresses, one of IPv4 is preferred, because that is what drivers try first.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let first = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    first.ok_or_else(|| "an address and a port, such as 127.0.0.1:9042".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(24 * 60 * 60);
    let duration = humantime::parse_duration(text).ok().filter(|duration| range.contains(duration));
    duration.ok_or_else(|| "a duration with a unit, from 1ms to 24h".into())
}

/// Parses a duration. Zero stands for none.
pub fn duration_or_none(text: &str) -> Result<Option<Duration>, String> {
    if is_zero(text) { Ok(None) } else { duration(text).map(Some).map_err(|expected| format!("0, or {expected}")) }
}

/// For how long something is kept. Zero stands for ever.
pub fn lifetime(text: &str) -> Result<Option<Duration>, String> {
    let range = Duration::from_secs(1)..=Duration::from_secs(100 * 365 * 24 * 60 * 60);
    let lifetime = humantime::parse_duration(text).ok().filter(|lifetime| range.contains(lifetime));
    if is_zero(text) || lifetime.is_some() { Ok(lifetime) } else { Err("0, or a duration such as 12h or 30d".into()) }
}

fn is_zero(text: &str) -> bool {
    text == "0" || humantime::parse_duration(text) == Ok(Duration::ZERO)
}

pub fn count(range: RangeInclusive<usize>) -> impl FnOnce(&str) -> Result<usize, String> {
    move |text| {
        let count = text.parse().ok().filter(|count| range.contains(count));
        count.ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
    }
}

pub fn percent(text: &str) -> Result<u8, String> {
    let percent = text.strip_suffix('%').and_then(|number| number.trim_end().parse().ok());
    percent.filter(|&percent| percent <= 100).ok_or_else(|| "a percentage from 0% to 100%".into())
}

/// Only 0 may go without a unit: `512` is more likely to mean MiB than bytes.
pub fn size(range: RangeInclusive<usize>) -> impl FnOnce(&str) -> Result<usize, String> {
    move |text| {
        let has_unit = text == "0" || text.ends_with(char::is_alphabetic);
        let size = text.parse::<ByteSize>().ok().filter(|size| has_unit && size.as_u64() < 1 << 60);
        let size = size.and_then(|size| size.as_u64().try_into().ok()).ok_or("a size with a unit, such as 256MiB")?;
        if size < *range.start() {
            Err(format!("at least {}", ByteSize(*range.start() as u64)))
        } else if size > *range.end() {
            Err(format!("at most {}", ByteSize(*range.end() as u64)))
        } else {
            Ok(size)
        }
    }
}

pub fn one_of<T: Copy, const N: usize>(choices: [(&str, T); N]) -> impl FnOnce(&str) -> Result<T, String> {
    move |text| {
        let choice = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        choice.map(|&(_, value)| value).ok_or_else(|| choices.map(|(name, _)| name).join(" or "))
    }
}
