//! Power cuts on the nodes of a cluster lose no acknowledged write, and leave no replicas that disagree.

#![cfg(test)]

mod node;
mod schema;

use std::collections::BTreeSet;

use node::{Node, eventually, start};
use terrace_cql::Consistency::{self, All, One, Quorum};

fn insert(node: &Node, level: Consistency, keys: std::ops::Range<i32>) -> BTreeSet<i32> {
    keys.inspect(|k| drop(eventually(|| node.run(level, &format!("INSERT INTO ks.t (k) VALUES ({k})"))))).collect()
}

/// A forgot its last entries, and with C elected a leader that lacked them. B alone kept the rows.
#[test]
fn a_write_that_two_nodes_took_survives_when_only_the_one_that_lost_power_can_tell_the_third() {
    let [mut a, mut b, mut c] = start();
    c.cut_power(|| true);
    let keys = insert(&a, Quorum, 0..40);
    a.cut_power(|| false);
    b.cut_power(|| true);

    a.start();
    c.start();
    assert_eq!(eventually(|| c.keys(Quorum)), keys);
    b.start();
    [a, b, c].iter().for_each(|node| assert_eq!(eventually(|| node.keys(All)), keys));
}

#[test]
fn a_write_at_all_is_read_at_one_from_the_first_node_to_get_its_power_back() {
    let mut nodes = start::<3>();
    let keys = insert(&nodes[0], All, 0..20);
    nodes.iter_mut().for_each(|node| node.cut_power(|| false));
    for node in &mut nodes {
        node.start();
        assert_eq!(eventually(|| node.keys(One)), keys);
        node.cut_power(|| false);
    }
}

#[test]
fn a_sole_replica_has_its_writes_as_soon_as_it_serves() {
    let ([mut node], mut keys) = (start(), BTreeSet::new());
    for round in 0..5 {
        keys.extend(insert(&node, One, 10 * round..10 * round + 10));
        node.cut_power(|| false);
        node.start();
        assert_eq!(eventually(|| node.keys(One)), keys);
    }
}

/// `TERRACE_SEEDS=0..100` tries more. A seed fixes the steps, but not their timing.
#[test]
fn random_power_cuts_lose_nothing() {
    let seeds = std::env::var("TERRACE_SEEDS").unwrap_or("0..1".into());
    let (first, end) = seeds.split_once("..").expect("TERRACE_SEEDS is a range, such as 0..100");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let (mut random, mut nodes, mut keys) = (fastrand::Rng::with_seed(seed), start::<3>(), BTreeSet::new());
        for round in 0..6 {
            let up: Vec<_> = nodes.iter().filter(|node| node.is_up()).collect();
            assert_eq!(eventually(|| up[0].keys(Quorum)), keys, "seed {seed}");
            keys.extend(insert(random.choice(&up).unwrap(), One, 20 * round..20 * round + 20));
            let deleted = 20 * round + random.i32(0..20);
            eventually(|| up[0].run(One, &format!("DELETE FROM ks.t WHERE k = {deleted} IF EXISTS")));
            keys.remove(&deleted);

            // Any nodes lose power, and then just enough come back for a majority.
            for node in nodes.iter_mut().filter(|node| node.is_up()) {
                let odds = random.u8(..3);
                (random.u8(..3) > 0).then(|| node.cut_power(|| random.u8(..2) < odds));
            }
            random.shuffle(&mut nodes);
            while nodes.iter().filter(|node| node.is_up()).count() < 2 {
                nodes.iter_mut().find(|node| !node.is_up()).unwrap().start();
            }
        }
        nodes.iter_mut().filter(|node| !node.is_up()).for_each(Node::start);
        nodes.iter().for_each(|node| assert_eq!(eventually(|| node.keys(All)), keys, "seed {seed}"));
    }
}
