//! Functions of time: the current time, conversions between `timeuuid`, `timestamp` and `date`, and `floor`.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};

use uuid::Uuid;

use super::Function;
use super::builtins::Builtins;
use super::function::Variation;
use crate::types::calendar::{self, DAY_MILLIS, DAY_NANOS, Day};
use crate::types::{Duration, Type, number, timeuuid};
use crate::{Result, ensure};

const NANOS_PER_MILLI: i64 = 1_000_000;

pub(super) fn add_to(builtins: &mut Builtins) {
    use Type::{BigInt, Date, Time, TimeUuid, Timestamp};
    let present = |name, ty, at: fn(i64) -> Vec<u8>| {
        Function::scalar(name, &[], ty, move |call| Ok(Some(at(call.now_micros)))).varying(Variation::Volatile)
    };
    builtins.add(present("uuid", Type::Uuid, |_| Uuid::new_v4().into()));
    builtins.add(present("now", TimeUuid, unique_timeuuid));
    builtins.add_with_old_name(present("current_timeuuid", TimeUuid, unique_timeuuid));
    builtins
        .add_with_old_name(present("current_timestamp", Timestamp, |micros| from_millis(&Timestamp, micros / 1000)));
    builtins.add_with_old_name(present("current_date", Date, |micros| from_millis(&Date, micros / 1000)));
    builtins.add_with_old_name(present("current_time", Time, |micros| {
        (micros.rem_euclid(DAY_MILLIS * 1000) * 1000).to_be_bytes().into()
    }));

    for (name, at) in [("min_timeuuid", timeuuid::first_at as fn(_) -> _), ("max_timeuuid", timeuuid::last_at)] {
        let function = Function::strict(name, &[Timestamp], TimeUuid, move |_, time| Ok(at(number::integer(time[0]))));
        builtins.add_with_old_name(function);
    }
    for from in [TimeUuid, Timestamp, Date] {
        for (name, to) in [("to_date", Date), ("to_timestamp", Timestamp), ("to_unix_timestamp", BigInt)] {
            if from != to {
                builtins.add_with_old_name(conversion(name, from.clone(), to).varying(Variation::Monotonic));
            }
        }
        let returns = if from == Date { Date } else { Timestamp };
        let parameters = [from, Type::Duration, returns.clone()];
        for parameters in [&parameters[..2], &parameters] {
            builtins.add(Function::strict("floor", parameters, returns.clone(), floor).varying(Variation::Monotonic));
        }
    }
    builtins.add(Function::strict("floor", &[Time, Type::Duration], Time, floor_time).varying(Variation::Monotonic));
}

/// A `timeuuid` for the current time that this process has not given out before.
fn unique_timeuuid(now_micros: i64) -> Vec<u8> {
    static LAST_TICKS: AtomicI64 = AtomicI64::new(0);
    // Random, with the variant's bits, and the multicast bit that marks the node as no network address.
    static CLOCK_AND_NODE: LazyLock<u64> = LazyLock::new(|| Uuid::new_v4().as_u64_pair().1 | 1 << 40);
    LAST_TICKS.fetch_max(now_micros.saturating_mul(10), Ordering::Relaxed);
    timeuuid::at_ticks(LAST_TICKS.fetch_add(1, Ordering::Relaxed), *CLOCK_AND_NODE).into()
}

fn to_millis(ty: &Type, value: &[u8]) -> i64 {
    match ty {
        Type::TimeUuid => timeuuid::millis(value),
        Type::Date => calendar::date_days(value) * DAY_MILLIS,
        _ => number::integer(value),
    }
}

/// As in Cassandra, a time before 1970 goes to the date that follows it.
fn from_millis(ty: &Type, millis: i64) -> Vec<u8> {
    if *ty == Type::Date { calendar::date_bytes(millis / DAY_MILLIS).into() } else { millis.to_be_bytes().into() }
}

/// Converts between two types that stand for an instant.
pub(super) fn conversion(name: &str, from: Type, to: Type) -> Function {
    Function::strict(name, &[from], to, |f, time| Ok(from_millis(f.returns(), to_millis(&f.parameters()[0], time[0]))))
}

/// Reads a duration, which must not be finer than values of type `ty` are.
fn duration_for(ty: &Type, value: &[u8]) -> Result<Duration> {
    let duration = Duration::from_bytes(value).unwrap_or_default();
    ensure!(*ty != Type::Date || duration.nanos == 0, "a date takes a duration of whole days, not {duration}");
    ensure!(
        duration.nanos % NANOS_PER_MILLI == 0,
        "a timestamp takes a duration of whole milliseconds, not {duration}"
    );
    Ok(duration)
}

/// The days and nanoseconds of a duration, as milliseconds.
fn fixed_millis(duration: Duration) -> i64 {
    i64::from(duration.days) * DAY_MILLIS + duration.nanos / NANOS_PER_MILLI
}

/// The operator that moves a date or a timestamp by a duration, forwards if `sign` is 1 and back if it is -1.
pub(super) fn shift(name: &str, ty: Type, sign: i64) -> Function {
    Function::strict(name, &[ty.clone(), Type::Duration], ty, move |function, arguments| {
        let ty = function.returns();
        let duration = duration_for(ty, arguments[1]).map_err(|error| function.failure(error))?;
        let moved = calendar::add_months(to_millis(ty, arguments[0]), sign * i64::from(duration.months));
        Ok(from_millis(ty, moved.wrapping_add(sign * fixed_millis(duration))))
    })
}

/// The start of the interval that holds a time, when intervals of one duration run from the epoch or a given start.
fn floor(function: &Function, arguments: &[&[u8]]) -> Result<Vec<u8>> {
    let ty = function.returns();
    let time = to_millis(&function.parameters()[0], arguments[0]);
    let duration = duration_for(ty, arguments[1])?;
    let start = arguments.get(2).map_or(0, |start| to_millis(ty, start));
    ensure!(start <= time, "floor needs a starting time that is not after the time; by default it is 1970-01-01");
    ensure!(!duration.is_negative(), "floor needs a duration that is not negative");

    let (months, millis) = (i64::from(duration.months), fixed_millis(duration));
    if months == 0 {
        let excess = time.abs_diff(start).checked_rem(millis as u64).unwrap_or(0);
        return Ok(from_millis(ty, time - excess as i64));
    }
    let month = |millis: i64| Day::from_number(millis.div_euclid(DAY_MILLIS)).month_number();
    let boundary =
        |steps: i64| calendar::add_months(start, steps * months).saturating_add(steps.saturating_mul(millis));
    // Whole months count from the start's month, whatever its day. If the duration has days or nanoseconds too, search
    // for the last boundary passed.
    let (mut low, mut high) = (0, (month(time) - month(start)) / months);
    while millis != 0 && low < high {
        let middle = (low + high + 1) / 2;
        if boundary(middle) <= time { low = middle } else { high = middle - 1 }
    }
    Ok(from_millis(ty, boundary(high)))
}

fn floor_time(_: &Function, arguments: &[&[u8]]) -> Result<Vec<u8>> {
    let (time, duration) = (number::integer(arguments[0]), Duration::from_bytes(arguments[1]).unwrap_or_default());
    let within_a_day = duration.months == 0 && duration.days == 0 && (0..=DAY_NANOS).contains(&duration.nanos);
    ensure!(within_a_day, "the floor of a time needs a duration from 0 to 24h, not {duration}");
    Ok((time - time.checked_rem(duration.nanos).unwrap_or(0)).to_be_bytes().into())
}
