//! Which learners may be serving reads at `ONE` as they are, so that a write at `ALL` must wait for them.
//!
//! The group's own log decides, since two nodes' copies of the layout can differ. A mirror is trusted for a [`TRUST`] from
//! the start of a round, if the roster that it has then applied trusts it. So one that is added after a write has that
//! write, and one that is removed loses its trust within a [`TRUST`] of any voter's applying that.

use std::time::{Duration, Instant};

use crate::entry::Roster;
use crate::ids::Seat;

pub const TRUST: Duration = Duration::from_millis(500);

impl Roster {
    /// With fewer than three voters every write reaches all of them and would have to wait, so there no learner is trusted.
    pub fn trusts(&self, seat: Seat) -> bool {
        self.members.contains(&seat) && !self.has_voter(seat) && self.voters.iter().all(|voters| voters.len() > 2)
    }

    fn trusted(&self) -> impl Iterator<Item = Seat> {
        self.members.iter().copied().filter(|&seat| self.trusts(seat))
    }
}

/// The learners that earlier rosters trusted, each with when that runs out.
#[derive(Default)]
pub struct Lapsing(Vec<(Seat, Instant)>);

impl Lapsing {
    /// Takes note that one roster has replaced another.
    pub fn replace(&mut self, old: &Roster, new: &Roster, now: Instant) {
        self.0.retain(|&(_, end)| end > now);
        self.0.extend(old.trusted().filter(|&seat| !new.trusts(seat)).map(|seat| (seat, now + TRUST)));
    }

    /// Those whose trust has not run out, and those that the current roster trusts.
    pub fn with(&self, roster: &Roster, now: Instant) -> Vec<Seat> {
        self.0.iter().filter(|&&(_, end)| end > now).map(|&(seat, _)| seat).chain(roster.trusted()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::NodeId;

    fn seat(node: u32) -> Seat {
        Seat { node: NodeId(node), epoch: 1 }
    }

    fn roster(voters: u32, learner: u32) -> Roster {
        let mut roster = Roster::of(&Vec::from_iter((1..=voters).map(seat)));
        roster.members.insert(seat(learner));
        roster
    }

    #[test]
    fn a_replaced_mirror_is_waited_for_until_its_trust_has_run_out() {
        let (old, new, now, mut lapsing) = (roster(3, 8), roster(3, 9), Instant::now(), Lapsing::default());
        assert_eq!(lapsing.with(&old, now), [seat(8)]);
        lapsing.replace(&old, &new, now);
        lapsing.replace(&new, &new, now + TRUST / 2);
        assert_eq!(lapsing.with(&new, now + TRUST / 2), [seat(8), seat(9)]);
        assert_eq!(lapsing.with(&new, now + TRUST), [seat(9)]);
    }

    #[test]
    fn with_two_voters_a_mirror_is_waited_for_only_while_earlier_trust_lasts() {
        let (three, two, now, mut lapsing) = (roster(3, 8), roster(2, 8), Instant::now(), Lapsing::default());
        lapsing.replace(&three, &two, now);
        assert_eq!(lapsing.with(&two, now), [seat(8)]);
        assert_eq!(lapsing.with(&two, now + TRUST), []);
    }
}
