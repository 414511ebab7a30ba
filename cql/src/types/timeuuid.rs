//! The order of UUIDs, and the time in those of version 1.
//!
//! A version 1 UUID counts ticks of 100 ns since 1582 in 60 bits, low part first:
//!
//! ```text
//! [32 time low] [16 time middle] [4 version] [12 time high] [64 clock sequence and node]
//! ```

/// The ticks from 15 October 1582 to the Unix epoch.
const EPOCH_TICKS: i64 = 122_192_928_000_000_000;
const MAX_TICKS: i64 = (1 << 60) - 1;
const TICKS_PER_MILLI: i64 = 10_000;
/// The sign bit of each byte of the second half, which `timeuuid` compares as signed bytes.
const SIGN_BITS: u64 = 0x8080_8080_8080_8080;

fn halves(uuid: &[u8]) -> (u64, u64) {
    split(uuid.try_into().map_or(0, u128::from_be_bytes))
}

fn split(number: u128) -> (u64, u64) {
    ((number >> 64) as u64, number as u64)
}

fn join(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

/// Rearranges a first half into the version, then the time from high to low.
fn time_first(high: u64) -> u64 {
    high << 48 | (high & 0xFFFF_0000) << 16 | high >> 32
}

fn time_last(time: u64) -> u64 {
    time << 32 | (time >> 16) & 0xFFFF_0000 | time >> 48
}

/// The version of a UUID.
pub fn version(uuid: &[u8]) -> u8 {
    uuid.get(6).map_or(0, |byte| byte >> 4)
}

/// Sorts as `uuid` does: by version, then by time for version 1, then by bytes.
pub(super) fn uuid_rank(uuid: &[u8]) -> (u8, u128) {
    let (version, (high, low)) = (version(uuid), halves(uuid));
    (version, join(if version == 1 { time_first(high) } else { high }, low))
}

pub(super) fn uuid_of_rank(version: u8, rank: u128) -> [u8; 16] {
    let (high, low) = split(rank);
    join(if version == 1 { time_last(high) } else { high }, low).to_be_bytes()
}

/// Sorts as `timeuuid` does: by time, then by signed bytes. The top four bits are the version.
pub(super) fn timeuuid_rank(uuid: &[u8]) -> u128 {
    let (high, low) = halves(uuid);
    join(time_first(high), low ^ SIGN_BITS)
}

pub(super) fn timeuuid_of_rank(rank: u128) -> [u8; 16] {
    let (time, low) = split(rank);
    join(time_last(time), low ^ SIGN_BITS).to_be_bytes()
}

/// The time in a version 1 UUID, in milliseconds since the Unix epoch.
pub fn millis(uuid: &[u8]) -> i64 {
    let ticks = time_first(halves(uuid).0) as i64 & MAX_TICKS;
    // As in Cassandra: down to the microsecond, then toward the Unix epoch.
    (ticks - ticks % 10 - EPOCH_TICKS) / TICKS_PER_MILLI
}

/// The version 1 UUID with this time, in ticks since the Unix epoch, and this second half.
/// A time outside the years 1582 to 5236 becomes the nearest one inside.
pub fn at_ticks(ticks: i64, clock_and_node: u64) -> [u8; 16] {
    let time = ticks.saturating_add(EPOCH_TICKS).clamp(0, MAX_TICKS) as u64;
    join(time_last(1 << 60 | time), clock_and_node).to_be_bytes()
}

/// The least `timeuuid` of a millisecond.
pub fn first_at(millis: i64) -> [u8; 16] {
    at_ticks(millis.saturating_mul(TICKS_PER_MILLI), SIGN_BITS)
}

/// The greatest `timeuuid` of a millisecond.
pub fn last_at(millis: i64) -> [u8; 16] {
    at_ticks(millis.saturating_mul(TICKS_PER_MILLI).saturating_add(TICKS_PER_MILLI - 1), !SIGN_BITS)
}
