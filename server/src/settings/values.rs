//! Parsers for the text of settings. Each error completes the sentence "it must be ...".

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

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

pub fn count(range: RangeInclusive<usize>) -> impl FnOnce(&str) -> Result<usize, String> {
    move |text| {
        let count = text.parse().ok().filter(|count| range.contains(count));
        count.ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
    }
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
