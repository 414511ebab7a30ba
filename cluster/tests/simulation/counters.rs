//! The counters of all simulated nodes together, and those of the simulation itself. They show what a run has exercised.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

const PREFIX: &str = "counted ";

static COUNTERS: Mutex<BTreeMap<String, Arc<AtomicU64>>> = Mutex::new(BTreeMap::new());

struct ClusterCounters;

impl Recorder for ClusterCounters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let name = key.name().strip_prefix("terrace_cluster_").and_then(|name| name.strip_suffix("_total"));
        name.map_or_else(Counter::noop, |name| Counter::from_arc(counter(name)))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

fn counter(name: &str) -> Arc<AtomicU64> {
    COUNTERS.lock().unwrap().entry(name.into()).or_default().clone()
}

pub fn install() {
    metrics::set_global_recorder(ClusterCounters).unwrap();
}

pub fn add(name: &str, count: u64) {
    counter(name).fetch_add(count, Relaxed);
}

pub fn get(name: &str) -> u64 {
    counter(name).load(Relaxed)
}

pub fn print() {
    COUNTERS.lock().unwrap().iter().for_each(|(name, count)| println!("\n{PREFIX}{name}={}", count.load(Relaxed)));
}

pub fn parse(printed: &str) -> BTreeMap<String, u64> {
    let pairs = printed.lines().filter_map(|line| line.strip_prefix(PREFIX)?.split_once('='));
    pairs.map(|(name, count)| (name.into(), count.parse().unwrap())).collect()
}
