//! A cluster that grows from three nodes, one at a time: how even it stays, how much it moves, and what it sends when idle.

use std::time::Duration;

use terrace_cluster::{NodeStatus, Tier};
use terrace_cql::Consistency::Quorum;

use crate::counters;
use crate::node::Running;
use crate::workload::{self, replication};
use crate::world::World;

const ROWS_PER_NODE: usize = 200;
const IDLE: Duration = Duration::from_secs(10);

pub fn run(nodes: usize) {
    let mut world = World::new(0, None);
    world.settings.1.sleep_after = Duration::from_secs(2);
    (0..3).for_each(|_| _ = world.add(Tier::Hdd));
    world.settle();
    world.execute(0, Quorum, &format!("CREATE KEYSPACE ks {}", replication(3)));
    world.execute(0, Quorum, "CREATE TABLE ks.t (k int PRIMARY KEY, filler text)");
    let rows = ROWS_PER_NODE * nodes;
    for first in (0..rows).step_by(100) {
        world.call(0, async move |node| {
            let insert = |k| {
                format!(
                    "INSERT INTO ks.t (k, filler) VALUES ({k}, '{}')",
                    String::from_iter((0..400).map(|_| fastrand::alphanumeric()))
                )
            };
            let batch = format!(
                "BEGIN UNLOGGED BATCH {} APPLY BATCH",
                Vec::from_iter((first..first + 100).map(insert)).join(";")
            );
            workload::query(&node, Quorum, &batch).await.unwrap();
        });
    }

    let flush = async |node: Running| {
        node.database.flush(&node.database.tables()).map(|()| node.database.sstable_bytes()).unwrap()
    };
    let (stored, mut least_moved) = ((0..3).map(|machine| world.call(machine, flush)).sum::<u64>(), 0.0);
    for count in 4..=nodes {
        let machine = world.add(Tier::Hdd);
        if count == 4 {
            lose_the_answer_to_a_join(&mut world, machine);
        }
        world.run_until(|world| {
            world.status(machine).filter(|it| it.moving == 0).ok_or(format!("node {machine} is joining"))
        });
        let replicas = of_nodes(&world, |node| node.wanted_replicas as u64);
        assert!(spread(&replicas) <= 1, "{count} nodes have {replicas:?}");
        least_moved += stored as f64 / count as f64;
    }
    world.settle();
    assert_eq!(world.execute(nodes - 1, Quorum, "SELECT count(*) FROM ks.t"), [Some(rows as i64)]);
    world.run_for(IDLE);
    let (replicas, leads) = (of_nodes(&world, |node| node.replicas as u64), of_nodes(&world, |node| node.leads.into()));
    assert!(spread(&leads) <= 1, "{leads:?}");

    let before = ["sent_messages", "sent_bytes", "wakes"].map(counters::get);
    world.run_for(IDLE);
    let [messages, bytes, wakes] =
        [("sent_messages", 0), ("sent_bytes", 1), ("wakes", 2)].map(|(name, at)| counters::get(name) - before[at]);
    let moved = 100.0 * counters::get("downloaded_bytes") as f64 / least_moved;
    assert!(wakes == 0 && moved <= 110.0, "{wakes} wakes, and {moved}% moved");
    let per_node_and_second = |total: u64| total / nodes as u64 / IDLE.as_secs();
    for (name, figure) in [
        ("slices", world.status(0).unwrap().slices.into()),
        ("fewest replicas on a node", *replicas.iter().min().unwrap()),
        ("most replicas on a node", *replicas.iter().max().unwrap()),
        ("bytes moved, in percent of the least possible", moved as u64),
        ("idle messages a second from a node", per_node_and_second(messages)),
        ("idle bytes a second from a node", per_node_and_second(bytes)),
    ] {
        counters::add(name, figure);
    }
    world.finish();
}

/// The node is admitted, loses its power before it hears of that, and comes back on another address.
fn lose_the_answer_to_a_join(world: &mut World, machine: usize) {
    while world.status(0).unwrap().nodes.len() <= machine {
        world.run_for(Duration::from_millis(1));
    }
    world.cut_power(machine);
    world.machines[machine].change_address();
    world.restore_power(machine);
}

fn of_nodes(world: &World, figure: impl Fn(&NodeStatus) -> u64) -> Vec<u64> {
    world.status(0).unwrap().nodes.iter().map(figure).collect()
}

fn spread(figures: &[u64]) -> u64 {
    figures.iter().max().unwrap() - figures.iter().min().unwrap()
}
