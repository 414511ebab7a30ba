//! The scenario of most seeds: faults of every kind and changes of membership, at random and at once, under load. Afterwards
//! everything is mended, and the cluster must heal by itself.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_cluster::{Host, Tier};
use terrace_cql::Consistency::Quorum;

use crate::model::violation;
use crate::node::DiskSpeed;
use crate::workload::{self, Workload, replication};
use crate::world::World;
use crate::{Sabotage, counters};

const EVENTS: usize = 16;
const MAX_MACHINES: usize = 7;

struct Scenario {
    world: World,
    /// Only one machine's files are damaged, so that a sound copy of everything is left.
    damaged: Option<usize>,
    /// The machine that is to leave. Until it has, no other does.
    leaving: Option<usize>,
}

fn seconds(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(1000 * range.start..1000 * range.end))
}

pub fn run(seed: u64, sabotage: Option<Sabotage>) {
    let mut world = World::new(seed, sabotage);
    let (options, tuning) = &mut world.settings;
    options.slices = fastrand::u16(1..5);
    options.log_size = fastrand::choice([64 << 10, 1 << 30]).unwrap();
    options.request_timeout = seconds(1..4);
    tuning.slice_size = fastrand::choice([8 << 10, 24 << 10, 1 << 30]).unwrap();
    tuning.sleep_after = fastrand::choice([300, 1000, 60_000].map(Duration::from_millis)).unwrap();
    tuning.transfer_rate = fastrand::bool().then_some(32 << 10);
    tuning.scrub_period = fastrand::bool().then(|| seconds(5..30));
    let is_archived = fastrand::bool();
    tuning.archive_log_size = if is_archived { 1 << 30 } else { 0 };
    world.workload.is_archived.store(is_archived, Relaxed);
    (0..3).for_each(|_| _ = world.add(Tier::Hdd));
    world.settle();
    Workload::create_schema(&mut world);
    world.workload.is_running.store(true, Relaxed);

    let mut scenario = Scenario { world, damaged: None, leaving: None };
    for _ in 0..EVENTS {
        scenario.world.run_for(seconds(0..5));
        scenario.event();
    }
    scenario.heal_and_check();
}

impl Scenario {
    fn event(&mut self) {
        let (members, world) = (self.world.members(), &mut self.world);
        let [a, b] = fastrand::choose_multiple(members.iter().copied(), 2)[..].try_into().unwrap();
        let [a, b] = if fastrand::bool() { [a, b] } else { [b, a] };
        let name = match fastrand::u8(..24) {
            0..2 => (world.cut_power(a), "a power cut").1,
            2 => {
                members.iter().for_each(|&machine| world.cut_power(machine));
                if fastrand::bool() {
                    members.iter().for_each(|&machine| world.machines[machine].change_address());
                }
                members.iter().for_each(|&machine| world.restore_power(machine));
                "a power cut on all"
            }
            3 => (world.sim.partition_oneway(world.ip(a), world.ip(b)), "a one-way partition").1,
            4 => (world.sim.hold(world.ip(a), world.ip(b)), "a link that holds its packets").1,
            5 => {
                (
                    members
                        .iter()
                        .filter(|&&it| it != a)
                        .for_each(|&it| world.sim.partition(world.ip(a), world.ip(it))),
                    "an isolation",
                )
                    .1
            }
            6 => (world.fill_disk(a), "a full disk").1,
            7 => {
                world.machines[a].state.lock().disk =
                    if fastrand::bool() { DiskSpeed::Hung } else { DiskSpeed::Slow(seconds(0..2)) };
                "a slow or hung disk"
            }
            8 => {
                (world.machines[a].state.lock().clock_offset = fastrand::i64(-60_000_000..60_000_000), "a clock jump").1
            }
            9 if world.damage_a_block(*self.damaged.get_or_insert(a)) => "a damaged block",
            10..12 if world.machines.len() < MAX_MACHINES => {
                world.add(if fastrand::u8(..3) == 0 { Tier::Ssd } else { Tier::Hdd });
                "a new node"
            }
            12..14 => self.remove(a, b),
            14 if self.damaged.is_none() => {
                let statement = format!("ALTER KEYSPACE ks {}", replication(fastrand::usize(2..5)));
                world.start_on(a, async move |node| workload::query(&node, Quorum, &statement).await);
                "another replication factor"
            }
            15 => (world.workload.pause.store(fastrand::choice([60, 200, 4000]).unwrap(), Relaxed), "another load").1,
            16 => (drop(world.start_on(a, async |node| node.cluster.repair(None).await)), "a repair").1,
            _ => (self.mend(), "mending").1,
        };
        self.world.note(format_args!("{name}: {a}, {b}"));
        counters::add(name, 1);
    }

    /// Has a node leave, or has another remove it if it is dead. The cluster refuses what it cannot afford.
    fn remove(&mut self, machine: usize, other: usize) -> &'static str {
        let world = &mut self.world;
        self.leaving = self.leaving.filter(|machine| !world.gone.contains(machine));
        let has_data = |machine: &usize| world.machines[*machine].state.lock().settings.0.tier == Tier::Hdd;
        let (address, status) = (world.machines[machine].address(), world.status(other));
        let host_id = status.and_then(|it| Some(it.nodes.into_iter().find(|node| node.address == address)?.host_id));
        if self.leaving.is_some() || has_data(&machine) && world.members().into_iter().filter(has_data).count() <= 3 {
            return "nothing";
        }
        self.leaving = Some(machine);
        match host_id.filter(|_| !world.has_power(machine) && self.damaged.is_none()) {
            Some(host_id) => {
                (
                    drop(world.start_on(other, async move |node| node.cluster.remove_nodes(&[host_id], false).await)),
                    "a removal",
                )
                    .1
            }
            None => {
                (drop(world.start_on(machine, async |node| node.cluster.decommission(false).await)), "a decommission").1
            }
        }
    }

    fn mend(&mut self) {
        self.world.mend_network();
        for machine in self.world.members() {
            self.world.mend_disk(machine);
            self.world.restore_power(machine);
        }
    }

    fn heal_and_check(mut self) {
        self.mend();
        let world = &mut self.world;
        world.run_for(seconds(1..8));
        world.workload.is_running.store(false, Relaxed);
        world.run_for(Duration::from_secs(12));
        world.settle();
        Workload::check_at_rest(world);
        let machine = world.members()[0];
        let report = world.run_until(|world| {
            let report = world.call(machine, async |node| node.cluster.repair(None).await);
            // A slice that is split or moved meanwhile may not be compared whole.
            let is_incomplete = report.problems.iter().any(|problem| !problem.contains("differ"));
            if is_incomplete { Err(format!("{report:?}")) } else { Ok(report) }
        });
        let is_explained = |line: &String| self.damaged.is_some() && line.ends_with("was damaged");
        if !report.problems.is_empty() || !report.rebuilt.iter().all(is_explained) || counters::get("mismatches") > 0 {
            violation(format_args!("the replicas have differed: {report:?}"));
        }
        self.world.finish();
    }
}
