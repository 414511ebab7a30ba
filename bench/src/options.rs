//! The ranges of options that several commands have.

use clap::builder::RangedI64ValueParser;
use clap::value_parser;

/// A number of rows, requests or the like.
pub fn count() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=1_000_000_000)
}

/// A length of time in seconds, up to an hour.
pub fn seconds() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=3_600)
}

/// Requests in flight. By default, Terrace takes no more from one connection.
pub fn in_flight() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=1_024)
}

/// A percentage.
pub fn percent() -> RangedI64ValueParser<u8> {
    value_parser!(u8).range(0..=100)
}
