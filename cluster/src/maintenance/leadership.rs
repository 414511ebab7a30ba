//! Leadership goes to the first wanted voter that is fit for it, which is where drivers look first.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::Cluster;
use crate::entry::Term;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Group, Layout};
use crate::metrics::METRICS;
use crate::replica::Replica;

/// The time between two attempts to stand or to hand over.
const RETRY: Duration = Duration::from_millis(350);

/// For each group, the term in which this node was last seen to lead it, and when it last tried to change who does.
#[derive(Default)]
pub struct Leadership(BTreeMap<GroupId, (Option<Term>, Option<Instant>)>);

impl Cluster {
    pub(super) async fn lead(&self, layout: &Layout, leadership: &mut Leadership) {
        let (replicas, is_retiring) = (self.replicas.load_full(), self.is_retiring.load(Relaxed));
        leadership.0.retain(|id, _| replicas.contains_key(id));
        for (&id, replica) in replicas.iter() {
            let Some(group) = layout.group(id) else { continue };
            let ((known, tried), term) = (leadership.0.entry(id).or_default(), replica.term());
            if std::mem::replace(known, term) != term && term.is_some() {
                METRICS.elections_won.increment(1);
                replica.set_behind(false);
                *tried = None;
            }
            replica.expire_leases();
            if is_retiring {
                replica.stand_no_more();
            }
            let may_try = tried.is_none_or(|tried| tried.elapsed() >= RETRY);
            if term.is_none() {
                if may_try && !is_retiring && replica.leader().is_none() && self.is_first_in_line(replica, group) {
                    *tried = Some(Instant::now());
                    replica.stand().await;
                }
            } else if let Some(heir) = self.heir(replica, group) {
                if may_try {
                    *tried = Some(Instant::now());
                    replica.hand_over(heir).await;
                }
            } else {
                self.tend_members(replica, group);
            }
        }
        self.tend_own_entry(layout);
    }

    fn is_first_in_line(&self, replica: &Replica, group: &Group) -> bool {
        let membership = replica.membership();
        let mut voters =
            group.target_voters.iter().chain(&group.replicas).filter(|&&replica_id| membership.has_voter(replica_id));
        voters.find(|replica_id| self.peers().is_up(replica_id.node)) == Some(&replica.log.replica_id)
    }

    /// The member that should lead in place of this one.
    fn heir(&self, replica: &Replica, group: &Group) -> Option<ReplicaId> {
        let is_retiring = self.is_retiring.load(Relaxed);
        // A new leader would start the snapshots again.
        (is_retiring || replica.transport.transfers().is_empty() && !replica.is_tended.load(Relaxed)).then_some(())?;
        let before_own = |replica_id: &&ReplicaId| is_retiring || **replica_id != replica.log.replica_id;
        let stand_ins = group.replicas.iter().filter(|_| is_retiring);
        let mut line = group.target_voters.iter().take_while(before_own).chain(stand_ins).copied();
        line.find(|&replica_id| self.is_willing(replica, replica_id) && replica.has_caught_up(replica_id))
    }

    fn is_willing(&self, replica: &Replica, replica_id: ReplicaId) -> bool {
        self.peers().get(replica_id.node).is_some_and(|peer| peer.is_serving())
            && replica.membership().has_voter(replica_id)
    }

    /// Whether this node leads a group that another would take.
    pub(crate) fn can_hand_over(&self, replica: &Replica) -> bool {
        let membership = replica.membership();
        replica.term().is_some()
            && membership.has_majority(|replica_id| self.peers().is_up(replica_id.node))
            && membership.members.iter().any(|&replica_id| self.is_willing(replica, replica_id))
    }
}
