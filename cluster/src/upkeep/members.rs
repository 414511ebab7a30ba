//! A leader brings its group's members in line with the layout: it adds the new ones as learners, makes them voters
//! when they have caught up and are warm, has the group noted as settled, and removes the old ones.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Cluster;
use crate::entry::Op;
use crate::hints::Audience;
use crate::ids::{GroupId, Seat};
use crate::layout::{Amendment, Group};
use crate::message::Ask;
use crate::replica::{Change, Replica};

enum Step {
    Change(Change),
    Settle { since: u32 },
}

fn next_step(replica: &Replica, group: &Group) -> Option<Step> {
    replica.is_roster_committed().then_some(())?;
    let (roster, wanted) = (replica.roster(), BTreeSet::from_iter(group.wanted.iter().copied()));
    let needed: BTreeSet<Seat> = wanted.iter().chain(&group.listeners).copied().collect();
    let is_ready = |seat: &Seat| roster.has_voter(*seat) || replica.has_caught_up(*seat);
    if !needed.is_subset(&roster.members) {
        Some(Step::Change(Change::Add(&needed - &roster.members)))
    } else if let [_, next] = &roster.voters[..] {
        Some(Step::Change(Change::SetVoters(next.clone())))
    } else if roster.voters.first() != Some(&wanted) {
        wanted.iter().all(is_ready).then_some(Step::Change(Change::SetVoters(wanted)))
    } else if !wanted.contains(&replica.book.seat) {
        // The rest is for the next leader, since it takes this one's replica away.
        None
    } else if !group.is_settled() {
        Some(Step::Settle { since: group.since })
    } else {
        (roster.members != needed).then(|| Step::Change(Change::Remove(&roster.members - &needed)))
    }
}

impl Cluster {
    pub(super) fn tend_members(&self, replica: &Arc<Replica>, group: &Group) {
        if next_step(replica, group).is_some() && !replica.is_tended.swap(true, Relaxed) {
            let (cluster, replica) = (self.shared(), replica.clone());
            self.spawn(async move {
                let is_done = cluster.take_step(&replica).await.is_some();
                replica.is_tended.store(false, Relaxed);
                if is_done {
                    cluster.stir.notify_one();
                }
            });
        }
    }

    /// Whether to leave new voters to their hints for longer. A group that is short of a voter cannot afford to.
    async fn should_warm(&self, replica: &Replica, seats: &BTreeSet<Seat>) -> bool {
        let (roster, id) = (replica.roster(), replica.book.group);
        let is_whole = roster.voters.iter().flatten().all(|seat| self.peers().is_up(seat.node));
        if is_whole && id != GroupId::META && self.site.hints.to != Audience::None {
            for seat in seats.iter().filter(|&&seat| !roster.has_voter(seat)) {
                if self.ask(seat.node, id, Ask::IsWarm).await.is_err() {
                    return true;
                }
            }
        }
        false
    }

    /// It goes by a layout that is newer than its term, so it cannot undo what an earlier leader did by a later one.
    async fn take_step(&self, replica: &Replica) -> Option<()> {
        let (term, id) = (replica.term()?, replica.book.group);
        self.catch_up_on_layout().await.ok()?;
        match next_step(replica, self.depot.layout_full().group(id)?)? {
            Step::Change(Change::SetVoters(seats)) if self.should_warm(replica, &seats).await => None,
            Step::Change(change) => replica.change_members(change, term).await.then_some(()),
            Step::Settle { since } => {
                self.propose_to_all(Op::Amend(Amendment::Settle { group: id, since }.into())).await.ok()
            }
        }
    }
}
