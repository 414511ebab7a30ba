//! A deterministic simulation of whole clusters: the real engine, storage and Raft, on turmoil's network and clock and on
//! file systems in memory. A seed fixes every step, so a failure can be repeated.
//!
//! - `node`: one simulated machine. `world`: all of them, as a scenario drives them.
//! - `workload`: the clients, which check each answer against the `model`.
//! - `faults` and `sickness` are the scenarios of a seed, and `scale` that of a large cluster.
//! - `process`: runs a seed in a process of its own, with no randomness but the seed's. `counters`: what has happened in it.
//!
//! `TERRACE_SEEDS=0..2000` runs more seeds, and `TERRACE_LOG=1` shows the nodes' logs.

#![cfg(test)]

mod archive;
mod counters;
mod faults;
mod model;
mod node;
mod process;
mod scale;
mod sickness;
mod workload;
mod world;

use std::collections::BTreeMap;

use process::Run;

/// A deliberate fault that the checks must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Reads at `QUORUM` are sent at `ONE`.
    WeakReads,
    /// Writes at `ALL` are sent at `QUORUM`.
    WeakWrites,
    /// Logged batches are sent unlogged.
    UnloggedBatches,
    /// A power cut takes a node back to its last start.
    ForgetfulDisks,
}

const SABOTAGE: [Sabotage; 4] =
    [Sabotage::WeakReads, Sabotage::WeakWrites, Sabotage::UnloggedBatches, Sabotage::ForgetfulDisks];

fn seeds(default: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let Ok(seeds) = std::env::var("TERRACE_SEEDS") else { return default.into_iter().collect() };
    let (first, end) = seeds.split_once("..").expect("TERRACE_SEEDS is a range, such as 0..100");
    (first.parse().unwrap()..end.parse().unwrap()).collect()
}

/// What the other tests start a process for. By itself, it runs one seed.
#[test]
fn one_run() {
    let run = Run::take_over_process();
    match run {
        Run::Seed(seed, None) if seed % 4 == 3 => sickness::run(seed),
        Run::Seed(seed, sabotage) => faults::run(seed, sabotage),
        Run::Scale(nodes) => scale::run(nodes),
    }
}

#[test]
fn every_answer_fits_the_model_and_the_cluster_heals() {
    let (mut totals, mut failed) = (BTreeMap::<String, u64>::new(), Vec::new());
    for seed in seeds(0..4) {
        match Run::Seed(seed, None).in_new_process() {
            Ok(counters) => counters.into_iter().for_each(|(name, count)| *totals.entry(name).or_default() += count),
            Err(output) => {
                println!("seed {seed} failed:\n{output}");
                failed.push(seed);
            }
        }
    }
    println!("{totals:#?}");
    assert_eq!(failed, [0; 0], "these seeds failed");
}

#[test]
fn a_seed_does_the_same_every_time() {
    let seed = seeds([1])[0];
    assert_eq!(Run::Seed(seed, None).in_new_process().unwrap(), Run::Seed(seed, None).in_new_process().unwrap());
}

#[test]
fn each_sabotage_is_noticed() {
    for sabotage in SABOTAGE {
        let noticed = (0..40).find_map(|seed| Some((seed, Run::Seed(seed, Some(sabotage)).in_new_process().err()?)));
        let (seed, output) = noticed.unwrap_or_else(|| panic!("no seed noticed {sabotage:?}"));
        let finding = output.lines().find(|line| line.contains(model::VIOLATION));
        println!("{sabotage:?}, by seed {seed}: {}", finding.unwrap_or_else(|| panic!("{sabotage:?}: {output}")));
    }
}

/// `TERRACE_NODES=50` with `--nocapture` gives the figures of the manual.
#[test]
fn a_cluster_that_grows_stays_even_and_moves_little() {
    let nodes = std::env::var("TERRACE_NODES").map_or(6, |nodes| nodes.parse().unwrap());
    println!("{:#?}", Run::Scale(nodes).in_new_process().unwrap_or_else(|output| panic!("{output}")));
}
