//! The simulated machines and their network, as a scenario drives them.

use std::cell::Cell;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_cluster::{Error, HintOptions, HintRecipients, Host, Options, Status, Tier, Tuning};
use terrace_cql::{Consistency, NodeInfo};
use tracing_subscriber::fmt::format::Writer;
use turmoil::Sim;

use crate::model::violation;
use crate::node::{DiskSpeed, Machine, Names, Running};
use crate::workload::{self, Workload};
use crate::{Sabotage, counters};

const TICK: Duration = Duration::from_millis(5);
/// How long a cluster may take for anything, once it has no faults.
const PATIENCE: Duration = Duration::from_secs(300);
/// The size of a disk that is not full.
const DISK_SIZE: usize = 1 << 30;

thread_local! {
    static NOW: Cell<Duration> = Cell::default();
    static LAST_MOMENT: Cell<Duration> = Cell::default();
}

/// The time since the simulation began.
pub fn now() -> Duration {
    turmoil::sim_elapsed().unwrap_or_else(|| NOW.get())
}

/// A time that rises with each call. Within a tick the machines run one after another, so their clocks do not say which of two
/// events came first.
pub fn moment() -> Duration {
    LAST_MOMENT.set(NOW.get().max(LAST_MOMENT.get() + Duration::from_nanos(1)));
    LAST_MOMENT.get()
}

pub struct World {
    pub sim: Sim<'static>,
    pub machines: Vec<Arc<Machine>>,
    /// Whether each machine has power. One whose node has left the cluster has none for good.
    powered: Vec<bool>,
    pub gone: Vec<usize>,
    names: Names,
    pub settings: (Options, Tuning),
    pub workload: Arc<Workload>,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        if std::env::var_os("TERRACE_LOG").is_some() {
            let time: fn(&mut Writer<'_>) -> fmt::Result = |out| write!(out, "{:.3}", now().as_secs_f64());
            let filter = std::env::var("TERRACE_LOG").unwrap().parse().unwrap_or(tracing::Level::INFO);
            let _ = tracing_subscriber::fmt().with_timer(time).with_max_level(filter).try_init();
        }
        let mut builder = turmoil::Builder::new();
        builder.rng_seed(seed).tick_duration(TICK).simulation_duration(Duration::MAX).tcp_capacity(1024);
        builder.max_message_latency(Duration::from_millis(20)).enable_random_order();
        let (machines, powered, gone, names) = Default::default();
        Self {
            sim: builder.build(),
            machines,
            powered,
            gone,
            names,
            settings: settings(),
            workload: Workload::new(sabotage),
        }
    }

    pub fn note(&self, event: fmt::Arguments<'_>) {
        println!("{:.3} {event}", now().as_secs_f64());
    }

    /// Starts a machine with an empty disk, and returns its number.
    pub fn add(&mut self, tier: Tier) -> usize {
        let (number, (options, tuning)) = (self.machines.len(), self.settings.clone());
        let (ip, workload) = (self.sim.lookup(format!("n{number}")), self.workload.clone());
        let seeds =
            (0..number.max(1)).filter(|seed| !self.gone.contains(seed)).take(3).map(|seed| seed.to_string()).collect();
        let machine = Machine::new(ip, &self.names, (Options { tier, seeds, ..options }, tuning));
        machine.state.lock().fs.limit("", DISK_SIZE);
        self.machines.push(machine.clone());
        self.powered.push(true);
        self.sim.host(ip, move || {
            let (machine, workload) = (machine.clone(), workload.clone());
            async move {
                machine.run(|running| workload.start_clients(number, &running)).await;
                Ok(())
            }
        });
        number
    }

    pub fn ip(&self, machine: usize) -> IpAddr {
        self.machines[machine].address().ip()
    }

    /// The machines whose nodes belong to the cluster, or are to join it.
    pub fn members(&self) -> Vec<usize> {
        (0..self.machines.len()).filter(|machine| !self.gone.contains(machine)).collect()
    }

    pub fn has_power(&self, machine: usize) -> bool {
        self.powered[machine]
    }

    /// Of what was not synced, a random share survives.
    pub fn cut_power(&mut self, machine: usize) {
        if !std::mem::replace(&mut self.powered[machine], false) {
            return;
        }
        let (mut state, odds) = (self.machines[machine].state.lock(), fastrand::u8(..3));
        state.fs = Arc::new(match self.workload.sabotage {
            Some(Sabotage::ForgetfulDisks) => state.fs_at_start.power_cut(|| true),
            _ => state.fs.power_cut(|| fastrand::u8(..2) < odds),
        });
        state.fs.limit("", DISK_SIZE);
        let running = state.running.take();
        drop(state);
        self.sim.crash(self.ip(machine));
        drop(running);
    }

    /// The seeds are named anew, as an operator would after removing one.
    pub fn restore_power(&mut self, machine: usize) {
        if !self.gone.contains(&machine) && !std::mem::replace(&mut self.powered[machine], true) {
            self.machines[machine].state.lock().settings.0.seeds =
                self.members().iter().take(3).map(usize::to_string).collect();
            self.sim.bounce(self.ip(machine));
        }
    }

    pub fn fill_disk(&self, machine: usize) {
        self.machines[machine].state.lock().fs.fill(0);
    }

    pub fn mend_disk(&self, machine: usize) {
        let mut state = self.machines[machine].state.lock();
        state.disk = DiskSpeed::Normal;
        state.fs.limit("", DISK_SIZE);
    }

    /// Changes a byte in the data of one SSTable. Returns whether the machine has any.
    pub fn damage_a_block(&self, machine: usize) -> bool {
        let fs = self.machines[machine].state.lock().fs.clone();
        let files = fs.paths().into_iter().filter(|path| path.extension().is_some_and(|it| it == "sst"));
        let flip = |bytes: &mut Vec<u8>| {
            let at = 32 + fastrand::usize(..=bytes.len() / 3);
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 0x55);
        };
        fastrand::choice(files.collect::<Vec<_>>()).map(|path| fs.tamper(&path, flip)).is_some()
    }

    pub fn mend_network(&self) {
        for (a, b) in (0..self.machines.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            self.sim.release(self.ip(a), self.ip(b));
            self.sim.repair(self.ip(a), self.ip(b));
        }
    }

    fn step(&mut self) {
        self.sim.step().unwrap();
        NOW.set(self.sim.elapsed());
        for machine in 0..self.machines.len() {
            let end = self.machines[machine].state.lock().end.take();
            match end {
                Some(Error::Removed) => self.retire(machine),
                Some(error) => violation(format_args!("node {machine} has stopped: {error}")),
                None => {}
            }
        }
    }

    pub fn retire(&mut self, machine: usize) {
        self.note(format_args!("node {machine} is gone"));
        self.cut_power(machine);
        self.gone.push(machine);
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = now() + time;
        while now() < end {
            self.step();
        }
    }

    /// Runs until `probe` gives a value. Its last error says what it was waiting for.
    pub fn run_until<T>(&mut self, mut probe: impl FnMut(&mut Self) -> Result<T, String>) -> T {
        // What sabotage has broken never heals, so it is not worth the whole wait.
        let deadline = now() + PATIENCE / if self.workload.sabotage.is_some() { 5 } else { 1 };
        loop {
            match probe(self) {
                Ok(value) => return value,
                Err(problem) if now() > deadline => violation(format_args!("the cluster does not get on: {problem}")),
                Err(_) => self.run_for(Duration::from_millis(100)),
            }
        }
    }

    /// Starts some work on a node, if it serves. The result is there once that has ended.
    pub fn start_on<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        machine: usize,
        work: impl FnOnce(Running) -> F,
    ) -> Arc<Mutex<Option<T>>> {
        let result = Arc::new(Mutex::new(None));
        if let Some(running) = self.machines[machine].running() {
            let (runtime, work, slot) = (running.runtime.clone(), work(running), result.clone());
            runtime.spawn(async move {
                let value = work.await;
                *slot.lock() = Some(value);
            });
        }
        result
    }

    /// Does some work on a node, while no fault is injected.
    pub fn call<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &mut self,
        machine: usize,
        work: impl FnOnce(Running) -> F,
    ) -> T {
        self.run_until(|world| world.machines[machine].running().ok_or(format!("node {machine} does not start")));
        let result = self.start_on(machine, work);
        self.run_until(|_| result.lock().take().ok_or(format!("a call on node {machine} hangs")))
    }

    /// Runs a statement until it succeeds.
    pub fn execute(&mut self, machine: usize, level: Consistency, statement: &str) -> workload::Rows {
        self.run_until(|world| {
            let text = statement.to_owned();
            let outcome = world.call(machine, async move |running| workload::query(&running, level, &text).await);
            outcome.map_err(|error| format!("{statement}: {error}"))
        })
    }

    /// What a node reports of the cluster. Its runtime has the clock that it needs.
    pub fn status(&self, machine: usize) -> Option<Status> {
        let running = self.machines[machine].running()?;
        let _runtime = running.runtime.enter();
        Some(running.cluster.status())
    }

    /// Runs until every member sees all serve, and every replica is where it belongs.
    pub fn settle(&mut self) {
        self.run_until(|world| {
            let members = world.members();
            members.iter().try_for_each(|&machine| {
                let status = world.status(machine).ok_or(format!("node {machine} does not start"))?;
                let states: Vec<_> = status.nodes.iter().map(|node| node.state.as_str()).collect();
                let has_settled = status.moving == 0 && states == vec!["serving"; members.len()];
                has_settled
                    .then_some(())
                    .ok_or(format!("node {machine} sees {states:?}, and {} groups moving", status.moving))
            })
        });
    }

    /// Prints the counters.
    pub fn finish(mut self) {
        counters::add("simulated_seconds", now().as_secs());
        counters::print();
        (0..self.machines.len()).for_each(|machine| self.cut_power(machine));
    }
}

fn settings() -> (Options, Tuning) {
    let hints = HintOptions {
        to: HintRecipients::All,
        period: Duration::from_millis(90),
        entries: 1000,
        share: 100,
        warm_up: Duration::from_secs(3),
    };
    let options = Options {
        listen: ([0, 0, 0, 0], 0).into(),
        client_address: None,
        seeds: Vec::new(),
        secret: "simulated".into(),
        tls: false,
        tier: Tier::Hdd,
        capacity: Some(DISK_SIZE as u64),
        hints,
        slices: 16,
        replace: None,
        log_size: 1 << 30,
        request_timeout: Duration::from_secs(5),
        max_mutation_size: 1 << 20,
        node: NodeInfo::default(),
    };
    (options, Tuning::default())
}
