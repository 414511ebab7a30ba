//! What the clients have done and seen, and what a read may therefore return. It knows nothing of how a cluster works.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use crate::world::moment;

pub const VIOLATION: &str = "VIOLATION";
/// A truncation in doubt is taken to have had its effect by this long after its client gave up, if at all.
const DOUBT: Duration = Duration::from_secs(3600);

#[track_caller]
pub fn violation(what: fmt::Arguments<'_>) -> ! {
    panic!("{VIOLATION} at {:.3}: {what}", moment().as_secs_f64());
}

/// How a request has ended, as far as its client knows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    /// It is running, or may or may not take effect.
    InDoubt,
    Refused,
    /// At this time it was known to be committed.
    Done(Duration),
}

/// A write or a deletion of a register. Its version is its timestamp, so the highest wins.
#[derive(Clone, Copy, Debug)]
struct Write {
    is_deletion: bool,
    started: Duration,
    end: End,
    /// When it was acknowledged, and whether at `ALL`.
    acknowledged: Option<(Duration, bool)>,
}

/// A table of registers, which may be truncated.
#[derive(Default)]
pub struct Registers {
    writes: BTreeMap<i64, BTreeMap<i64, Write>>,
    truncations: Vec<(Duration, End)>,
    /// The versions that came as files.
    pub loads: BTreeSet<i64>,
}

impl Registers {
    pub fn begin_write(&mut self, key: i64, version: i64, is_deletion: bool) {
        let write = Write { is_deletion, started: moment(), end: End::InDoubt, acknowledged: None };
        self.writes.entry(key).or_default().insert(version, write);
    }

    pub fn end_write(&mut self, key: i64, version: i64, end: End, is_at_all: bool) {
        let write = self.writes.get_mut(&key).and_then(|it| it.get_mut(&version)).unwrap();
        match (write.end, end) {
            (End::Done(_), End::Refused) => violation(format_args!("{key} = {version} was read, and then refused")),
            (End::Done(_), _) => {}
            _ => write.end = end,
        }
        write.acknowledged = matches!(end, End::Done(_)).then(|| (moment(), is_at_all));
    }

    pub fn begin_truncation(&mut self) -> usize {
        self.truncations.push((moment(), End::InDoubt));
        self.truncations.len() - 1
    }

    /// A truncation that is refused halfway has emptied some slices, so only success says anything.
    pub fn end_truncation(&mut self, number: usize) {
        self.truncations[number].1 = End::Done(moment());
    }

    fn may_be_truncated(&self, write: &Write) -> bool {
        let last_effect = |&(started, end)| if let End::Done(at) = end { at } else { started + DOUBT };
        self.truncations.iter().any(|truncation| last_effect(truncation) >= write.started)
    }

    fn was_truncated_before(&self, write: &Write, time: Duration) -> bool {
        let follows = |started| write.acknowledged.is_some_and(|(at, _)| at < started);
        self.truncations.iter().any(|&(started, end)| follows(started) && matches!(end, End::Done(at) if at < time))
    }

    /// Checks the versions in an archive that has had no gap since a time.
    pub fn check_archive(&self, archived: &BTreeSet<i64>, since: Duration) {
        for (version, write) in self.writes.values().flatten().filter(|(version, _)| !self.loads.contains(version)) {
            match (write.end, archived.contains(version)) {
                (End::Done(_), false) if write.started > since => {
                    violation(format_args!("the archive lacks {version}"))
                }
                (End::Refused, true) => violation(format_args!("the archive has {version}, which was refused")),
                _ => {}
            }
        }
    }

    /// Checks a read that began at `started`. At `ONE` it need see only the writes at `ALL`.
    pub fn check_read(&mut self, key: i64, found: Option<i64>, started: Duration, is_at_one: bool) {
        let (none, level) = (BTreeMap::new(), if is_at_one { "ONE" } else { "QUORUM" });
        let writes = self.writes.get(&key).unwrap_or(&none);
        let must_be_seen = |write: &Write| match is_at_one {
            true => write.acknowledged.is_some_and(|(at, is_at_all)| is_at_all && at < started),
            false => matches!(write.end, End::Done(at) if at < started),
        };
        let floor = writes
            .iter()
            .rev()
            .find(|(_, it)| must_be_seen(it) && !self.may_be_truncated(it))
            .map(|(&version, _)| version);
        let mut possible = writes.range(floor.unwrap_or(0)..).filter(|(_, write)| write.end != End::Refused);
        let is_right = match found {
            None => floor.is_none() || possible.any(|(_, write)| write.is_deletion),
            Some(found) => possible.any(|(&version, write)| {
                version == found && !write.is_deletion && (is_at_one || !self.was_truncated_before(write, started))
            }),
        };
        if !is_right {
            let latest: Vec<_> = writes.iter().rev().take(5).collect();
            violation(format_args!("a read of {key} at {level} from {started:?} found {found:?}, after {latest:?}"));
        }
        // Only what is committed is ever read, so every later read at `QUORUM` must see it too.
        let seen = found.and_then(|version| self.writes.get_mut(&key)?.get_mut(&version));
        seen.filter(|write| write.end == End::InDoubt).into_iter().for_each(|write| write.end = End::Done(moment()));
    }
}

/// A counter, to which each client adds one.
#[derive(Default)]
pub struct Counter {
    /// The additions that were acknowledged, and those that may have been made.
    pub least: i64,
    pub most: i64,
}

/// A value that clients raise by one, each on the condition that it has not changed.
#[derive(Default)]
pub struct Sequence {
    /// The highest value that is known to have been reached, and the highest that was tried.
    pub least: i64,
    pub most: i64,
    pub won: BTreeSet<i64>,
}

#[derive(Default)]
pub struct Model {
    pub last_version: i64,
    /// By the name of their table.
    pub registers: BTreeMap<&'static str, Registers>,
    pub counters: BTreeMap<i64, Counter>,
    pub sequences: BTreeMap<i64, Sequence>,
    /// The tables that are known to exist, or to have been dropped.
    pub tables: BTreeMap<i64, bool>,
}

impl Model {
    pub fn next_version(&mut self) -> i64 {
        self.last_version += 1;
        self.last_version
    }

    pub fn table(&mut self, name: &'static str) -> &mut Registers {
        self.registers.entry(name).or_default()
    }
}
