//! The scenario of every fourth seed: one of three nodes falls sick. From ten seconds later, no request at `QUORUM` through a
//! healthy node may fail.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use terrace_cluster::Tier;
use terrace_storage::{CachedRows, Namespace, Token};

use crate::counters;
use crate::model::violation;
use crate::node::DiskSpeed;
use crate::workload::Workload;
use crate::world::{World, now};

const GRACE: Duration = Duration::from_secs(10);

pub fn run(seed: u64) {
    let mut world = World::new(seed, None);
    world.settings.0.slices = fastrand::u16(3..9);
    world.settings.1.sleep_after = fastrand::choice([500, 60_000].map(Duration::from_millis)).unwrap();
    (0..3).for_each(|_| _ = world.add(Tier::Hdd));
    world.settle();
    Workload::create_schema(&mut world);
    [&world.workload.is_plain, &world.workload.is_running].into_iter().for_each(|flag| flag.store(true, Relaxed));
    world.run_for(Duration::from_millis(fastrand::u64(2000..6000)));

    let machine = fastrand::usize(..3);
    let (name, sick) = fall_sick(&mut world, machine, seed / 4);
    world.note(format_args!("{name}: {machine}"));
    counters::add(name, 1);
    let healed_by = now() + GRACE;
    world.run_for(GRACE + Duration::from_secs(20));
    let failures = std::mem::take(&mut *world.workload.failures.lock());
    if let Some(failure) = failures.iter().find(|(machine, started, _)| Some(*machine) != sick && *started >= healed_by)
    {
        violation(format_args!("after {name}, a request has failed: {failure:?}"));
    }

    world.mend_network();
    world.mend_disk(machine);
    world.workload.is_running.store(false, Relaxed);
    world.run_for(Duration::from_secs(12));
    world.settle();
    lose_rows_and_repair(&mut world, machine);
    Workload::check_at_rest(&mut world);
    world.finish();
}

/// Takes half of one node's rows away, which no checksum of a file shows.
fn lose_rows_and_repair(world: &mut World, machine: usize) {
    let database = world.machines[machine].running().unwrap().database;
    let trees = Vec::from_iter(database.tables().into_iter().filter(|tree| tree.namespace() != Namespace::NONE));
    database.remove_range(&trees, Token::MIN..=Token(0), CachedRows::Drop).unwrap();
    let report = world.call(fastrand::usize(..3), async |node| node.cluster.repair(None).await);
    if !report.problems.is_empty() || !report.rebuilt.iter().any(|line| line.ends_with("differed from the others")) {
        violation(format_args!("the repair of a replica that lacks rows gave {report:?}"));
    }
}

/// Returns the sickness, and the machine through which requests may fail.
fn fall_sick(world: &mut World, machine: usize, choice: u64) -> (&'static str, Option<usize>) {
    let (ip, next) = (world.ip(machine), world.ip((machine + 1) % 3));
    let set_disk = |speed| world.machines[machine].state.lock().disk = speed;
    match choice % 7 {
        0 => (world.fill_disk(machine), ("one full disk", Some(machine))).1,
        1 => (set_disk(DiskSpeed::Hung), ("one hung disk", Some(machine))).1,
        2 => {
            (
                set_disk(DiskSpeed::Slow(Duration::from_millis(fastrand::u64(100..4000)))),
                ("one slow disk", Some(machine)),
            )
                .1
        }
        3 => (world.sim.hold(ip, next), ("one silent link", None)).1,
        4 => (world.sim.partition_oneway(ip, next), ("one link cut one way", None)).1,
        5 => {
            world.call(machine, async |node| node.database.flush(&node.database.tables()).unwrap());
            (0..5).for_each(|_| assert!(world.damage_a_block(machine)));
            ("one damaged replica", None)
        }
        _ => {
            (0..3).for_each(|machine| world.cut_power(machine));
            world.machines.iter().for_each(|machine| machine.change_address());
            (0..3).for_each(|machine| world.restore_power(machine));
            ("new addresses for all", None)
        }
    }
}
