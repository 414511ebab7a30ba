//! The proleptic Gregorian calendar, in UTC.
//!
//! CQL's dates span millions of years, where date libraries stop at 9999. The calendar repeats every 400 years,
//! so a day is moved into the first such cycle, converted there, and moved back.

use jiff::civil::Date;

/// The milliseconds in a day.
pub const DAY_MILLIS: i64 = 86_400_000;
/// The nanoseconds in a day.
pub const DAY_NANOS: i64 = DAY_MILLIS * 1_000_000;

const CYCLE_YEARS: i64 = 400;
const CYCLE_DAYS: i64 = 146_097;
const EPOCH: Date = Date::constant(1970, 1, 1);

/// A day of the calendar. The year before 1 is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Day {
    /// The year.
    pub year: i64,
    /// From 1 to 12.
    pub month: i8,
    /// From 1 to 31.
    pub day: i8,
}

impl Day {
    /// The day that is this many days after 1 January 1970.
    pub fn from_number(days: i64) -> Day {
        let date = EPOCH.saturating_add(jiff::SignedDuration::from_hours(days.rem_euclid(CYCLE_DAYS) * 24));
        let year = i64::from(date.year()) + days.div_euclid(CYCLE_DAYS) * CYCLE_YEARS;
        Day { year, month: date.month(), day: date.day() }
    }

    /// The days since 1 January 1970. A day from the 29th to the 31st that its month lacks counts as the month's last.
    pub fn number(self) -> Option<i64> {
        let first = Date::new(self.year.rem_euclid(CYCLE_YEARS) as i16, self.month, 1).ok()?;
        let day = (1..=31).contains(&self.day).then(|| self.day.min(first.days_in_month()))?;
        let in_cycle = first.duration_since(EPOCH).as_hours() / 24 + i64::from(day) - 1;
        self.year.div_euclid(CYCLE_YEARS).checked_mul(CYCLE_DAYS)?.checked_add(in_cycle)
    }

    /// The months since January of the year 0.
    pub fn month_number(self) -> i64 {
        self.year * 12 + i64::from(self.month) - 1
    }
}

/// Spells the day as ISO 8601 does: a year of more than four digits has a sign.
impl std::fmt::Display for Day {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let sign = match self.year {
            ..0 => "-",
            0..10_000 => "",
            _ => "+",
        };
        write!(f, "{sign}{:04}-{:02}-{:02}", self.year.abs(), self.month, self.day)
    }
}

/// The days since the epoch in a serialized `date`.
pub fn date_days(date: &[u8]) -> i64 {
    i64::from(super::number::integer(date) as i32 ^ i32::MIN)
}

/// The serialized `date` of a number of days since the epoch.
pub fn date_bytes(days: i64) -> [u8; 4] {
    (days as i32 ^ i32::MIN).to_be_bytes()
}

/// Moves a timestamp by whole months, to the month's last day if it has too few.
pub fn add_months(millis: i64, months: i64) -> i64 {
    let start = Day::from_number(millis.div_euclid(DAY_MILLIS));
    let month = start.month_number() + months;
    let end = Day { year: month.div_euclid(12), month: month.rem_euclid(12) as i8 + 1, day: start.day };
    end.number().unwrap_or_default().wrapping_mul(DAY_MILLIS).wrapping_add(millis.rem_euclid(DAY_MILLIS))
}
