//! Where replicas belong: for each slice a list of nodes, of which a keyspace with `n` copies uses the first `n`.
//!
//! So the lists must be even, by the nodes' capacities, in every prefix, and are filled a column at a time.
//! They follow Cassandra's rack rule: no rack comes twice before all have come once. Drivers find the same lists by
//! walking the [tokens](Ring::tokens_of).

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use terrace_storage::Token;

use crate::ids::{NodeId, Slices};

/// The most copies of a keyspace. More voters would only slow it down.
pub const MAX_COPIES: usize = 5;

/// What a ring needs to know of a node.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub rack: &'a str,
    pub capacity: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring(Vec<Vec<NodeId>>);

impl Ring {
    /// The nodes for this many copies of a slice, or for as many as there can be. The first should lead.
    pub fn replicas(&self, slice: u16, copies: u32) -> &[NodeId] {
        let list = &self.0[usize::from(slice)];
        &list[..list.len().min(copies.max(1) as usize)]
    }

    pub fn slices(&self) -> Slices {
        Slices(self.0.len() as u16)
    }

    /// The same ring, with each slice cut in two.
    pub fn halved(&self) -> Self {
        Self(self.0.iter().flat_map(|list| [list.clone(), list.clone()]).collect())
    }

    pub fn most_copies(&self) -> usize {
        self.0.first().map_or(0, Vec::len)
    }

    /// A slice's list is published as consecutive tokens, this far `before` its end.
    pub fn tokens_of(&self, node: NodeId, slices: Slices, before: usize) -> Vec<Token> {
        let token = |(slice, list): (u16, &Vec<NodeId>)| {
            let from_the_end = list.iter().rev().position(|&other| other == node)?;
            Some(Token(slices.last_token(slice).0 - (before + from_the_end) as i64))
        };
        (0..).zip(&self.0).filter_map(token).collect()
    }

    pub fn replacing(&self, old: NodeId, new: NodeId) -> Self {
        Self(
            self.0.iter().map(|list| list.iter().map(|&node| if node == old { new } else { node }).collect()).collect(),
        )
    }

    /// An even ring for these nodes and up to this many copies, which moves little more than it must.
    pub fn rebalanced(&self, slices: Slices, members: &BTreeMap<NodeId, Member<'_>>, copies: usize) -> Self {
        let racks: BTreeMap<_, _> = members.iter().map(|(&node, member)| (node, member.rack)).collect();
        let rack_count = racks.values().collect::<BTreeSet<_>>().len();
        let mut lists = vec![Vec::new(); slices.0.into()];
        let mut loads = members.iter().map(|(&node, member)| (node, Load::of(member))).collect();
        for column in 0..racks.len().min(copies) {
            let candidates = |(slice, list): (usize, &Vec<NodeId>)| {
                let is_free = |node: &&NodeId| match column < rack_count {
                    true => list.iter().all(|other| racks[other] != racks[node]),
                    false => !list.contains(node),
                };
                let old = self.0.get(slice).map_or(&[][..], |old| &old[..old.len().min(column + 1)]);
                let candidate = |&node| Candidate {
                    node,
                    cost: i64::from(!old.contains(&node)),
                    tie_breaker: tie_breaker(slice, node),
                };
                racks.keys().filter(is_free).map(candidate).collect()
            };
            let candidates: Vec<Vec<_>> = lists.iter().enumerate().map(candidates).collect();
            lists.iter_mut().zip(choose(&candidates, &mut loads)).for_each(|(list, chosen)| list.push(chosen.node));
        }
        Self(lists)
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    node: NodeId,
    /// 1 if the node would have to be sent the slice.
    cost: i64,
    /// Breaks ties, so that a node shares its slices with many others.
    tie_breaker: u32,
}

/// How full a node is. The ring is even when the sum of `slices² / capacity` is least.
struct Load {
    slices: i64,
    /// The inverse of the node's capacity.
    weight: i64,
}

impl Load {
    fn of(member: &Member<'_>) -> Self {
        Self { slices: 0, weight: (1 << 44) / (member.capacity >> 20).clamp(1, 1 << 34) as i64 }
    }

    /// What one more slice adds to the sum.
    fn of_next(&self) -> i64 {
        (2 * self.slices + 1) * self.weight
    }

    /// What one slice fewer takes from the sum.
    fn of_last(&self) -> i64 {
        (2 * self.slices - 1) * self.weight
    }
}

fn tie_breaker(slice: usize, node: NodeId) -> u32 {
    Token::of(&[(slice as u32).to_le_bytes(), node.0.to_le_bytes()].concat()).0 as u32
}

/// Chooses one candidate for each slice. It starts from the cheapest, and makes the cheapest move that evens the loads
/// until there is none.
fn choose(candidates: &[Vec<Candidate>], loads: &mut BTreeMap<NodeId, Load>) -> Vec<Candidate> {
    let mut chosen = Vec::new();
    for candidates in candidates {
        let best = candidates.iter().min_by_key(|it| (it.cost, loads[&it.node].of_next(), it.tie_breaker));
        let best = *best.expect("there are at least as many nodes as columns");
        loads.entry(best.node).and_modify(|load| load.slices += 1);
        chosen.push(best);
    }
    loop {
        let least = loads.values().map(Load::of_next).min().unwrap_or(0);
        let sources = chosen.iter().enumerate().filter(|(_, from)| loads[&from.node].of_last() > least);
        let moves = sources.flat_map(|(slice, from)| candidates[slice].iter().map(move |to| (slice, *from, *to)));
        let gap = |from: &Candidate, to: &Candidate| loads[&from.node].of_last() - loads[&to.node].of_next();
        let best = moves.filter(|(_, from, to)| gap(from, to) > 0);
        let Some((slice, from, to)) =
            best.min_by_key(|(_, from, to)| (to.cost - from.cost, -gap(from, to), to.tie_breaker))
        else {
            return chosen;
        };
        loads.entry(from.node).and_modify(|load| load.slices -= 1);
        loads.entry(to.node).and_modify(|load| load.slices += 1);
        chosen[slice] = to;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RACKS: [&str; 3] = ["a", "b", "c"];

    fn racks(nodes: impl IntoIterator<Item = u32>, racks: usize) -> BTreeMap<NodeId, Member<'static>> {
        nodes
            .into_iter()
            .map(|node| (NodeId(node), Member { rack: RACKS[node as usize % racks], capacity: 1 << 40 }))
            .collect()
    }

    fn grown(slices: Slices, nodes: u32, rack_count: usize) -> Ring {
        (1..=nodes)
            .fold(Ring::default(), |ring, last| ring.rebalanced(slices, &racks(1..=last, rack_count), MAX_COPIES))
    }

    fn placed(ring: &Ring, copies: u32) -> BTreeSet<(u16, NodeId)> {
        (0..ring.0.len() as u16)
            .flat_map(|slice| ring.replicas(slice, copies).iter().map(move |&node| (slice, node)))
            .collect()
    }

    /// The fewest and the most replicas on a node.
    fn spread(ring: &Ring, copies: u32, nodes: u32) -> (usize, usize) {
        let placed = placed(ring, copies);
        let loads = || (1..=nodes).map(|node| placed.iter().filter(|it| it.1 == NodeId(node)).count());
        (loads().min().unwrap_or(0), loads().max().unwrap_or(0))
    }

    fn moved(before: &Ring, after: &Ring, copies: u32) -> usize {
        placed(after, copies).difference(&placed(before, copies)).count()
    }

    #[test]
    fn a_fourth_node_takes_a_quarter() {
        for slices in [16, 64, 256].map(Slices) {
            let (three, four) = (grown(slices, 3, 1), grown(slices, 4, 1));
            for copies in 1..=3 {
                let quarter = usize::from(slices.0) * copies as usize / 4;
                assert_eq!((moved(&three, &four, copies), spread(&four, copies, 4)), (quarter, (quarter, quarter)));
            }
        }
    }

    #[test]
    fn a_node_takes_its_share_of_the_capacity_and_no_other_slice_moves() {
        let (slices, mut ring, mut members) = (Slices(240), Ring::default(), BTreeMap::new());
        for (node, terabytes, share) in [(1, 1, 240), (2, 1, 120), (3, 1, 80), (4, 1, 60), (5, 4, 120), (6, 2, 48)] {
            members.insert(NodeId(node), Member { rack: "a", capacity: terabytes << 40 });
            let next = ring.rebalanced(slices, &members, 1);
            let taken = placed(&next, 1).iter().filter(|it| it.1 == NodeId(node)).count();
            assert_eq!((taken, moved(&ring, &next, 1)), (share, share));
            ring = next;
        }
    }

    /// `--nocapture` shows the figures.
    #[test]
    fn a_hundred_nodes_stay_even_and_move_little() {
        let (slices, total) = (Slices(256), 3 * 256);
        for rack_count in [1, 3] {
            let (mut ring, mut all_moved, mut least) = (grown(slices, 3, rack_count), 0, 0);
            for nodes in 4..=100 {
                let next = ring.rebalanced(slices, &racks(1..=nodes, rack_count), 3);
                all_moved += moved(&ring, &next, 3);
                least += placed(&next, 3).iter().filter(|it| it.1 == NodeId(nodes)).count();
                ring = next;
            }
            let (replicas, leaders) = (spread(&ring, 3, 100), spread(&ring, 1, 100));
            let without = ring.rebalanced(slices, &racks((1..=100).filter(|&node| node != 50), rack_count), 3);
            let on_leaving = moved(&ring, &without, 3);
            println!(
                "{rack_count} racks: {replicas:?} replicas and {leaders:?} leaders a node; joins moved {all_moved}, of which new nodes took {least}; a leave moved {on_leaving}"
            );
            assert!(replicas.0 >= total / 100 && replicas.1 <= total / 100 + 1 && leaders.1 - leaders.0 <= 1);
            assert!(all_moved * 10 <= least * 11 && on_leaving <= 2 * replicas.1);
        }
    }

    /// The walk is NetworkTopologyStrategy's: it repeats a rack only as often as there are more copies than racks.
    #[test]
    fn a_driver_that_walks_the_tokens_finds_the_lists() {
        for (nodes, rack_count) in [(1, 1), (4, 1), (7, 2), (9, 3), (10, 3)] {
            let (slices, racks) = (Slices(16), racks(1..=nodes, rack_count));
            let ring = grown(slices, nodes, rack_count);
            let owned = |&node| ring.tokens_of(node, slices, 0).into_iter().map(move |token| (token, node));
            let owners: BTreeMap<Token, NodeId> = racks.keys().flat_map(owned).collect();
            for (slice, copies) in (0..16).flat_map(|slice| (1..=nodes.min(5)).map(move |copies| (slice, copies))) {
                let (mut found, mut repeats) = (Vec::new(), (copies as usize).saturating_sub(rack_count));
                for (_, node) in owners.range(slices.first_token(slice)..).chain(&owners) {
                    let is_repeat = found.iter().any(|other| racks[other].rack == racks[node].rack);
                    if found.len() < copies as usize && !found.contains(node) && (!is_repeat || repeats > 0) {
                        repeats -= usize::from(is_repeat);
                        found.push(*node);
                    }
                }
                assert_eq!(found, ring.replicas(slice, copies));
            }
        }
    }
}
