//! Has the servers take turns. All are up at once, and each makes one run before any makes the next, so that the
//! machine's changing speed affects them alike. A server that fails drops out, and the others go on.

use anyhow::Result;

use super::Arguments;
use super::results::{Entry, Part, Results, ServerKind, THROUGHPUT};
use super::trial::Trial;
use crate::load::Workload;
use crate::report::number;

/// The servers that are being measured.
pub struct Turns<'a> {
    arguments: &'a Arguments,
    results: &'a mut Results,
    failures: &'a mut Vec<String>,
    trials: Vec<Trial<'a>>,
}

impl<'a> Turns<'a> {
    /// Starts and loads the servers, one after another.
    pub fn begin(
        arguments: &'a Arguments,
        results: &'a mut Results,
        failures: &'a mut Vec<String>,
        synced: bool,
    ) -> Self {
        let mut trials = Vec::new();
        for server in arguments.servers() {
            match Trial::begin(arguments, server, synced) {
                Ok((trial, disk_bytes)) => {
                    results.disk.insert(server, disk_bytes);
                    trials.push(trial);
                }
                Err(error) => note_failure(failures, server, &error),
            }
        }
        Self { arguments, results, failures, trials }
    }

    /// Runs the parts in which logs are synced periodically.
    pub fn periodic(&mut self) {
        let arguments = self.arguments;
        for &workload in &arguments.workloads {
            let latency = arguments.has(Part::Latency) && arguments.latency_workloads.contains(&workload);
            if arguments.has(Part::Pipelined) || latency {
                self.each(workload, |trial, _| trial.prepare(workload));
            }
            if arguments.has(Part::Pipelined) {
                self.record(Part::Pipelined, workload);
            }
            if latency {
                self.record(Part::Latency, workload);
            }
            if latency && workload == Workload::C {
                self.record(Part::Latency, Workload::Limit);
            }
        }
        if let Some(folder) = arguments.ycsb.as_deref().filter(|_| arguments.has(Part::Ycsb)) {
            self.each(Workload::A, |trial, results| trial.stock_ycsb(folder, |entry| save(arguments, results, entry)));
        }
    }

    /// Runs the part in which every write is synced.
    pub fn synced(&mut self) {
        for &workload in &self.arguments.synced_workloads {
            self.each(workload, |trial, _| trial.prepare(workload));
            self.record(Part::Synced, workload);
        }
    }

    fn record(&mut self, part: Part, workload: Workload) {
        let arguments @ &Arguments { seconds, .. } = self.arguments;
        for _ in 0..arguments.runs {
            self.each(workload, |trial, results| {
                let rate = (part == Part::Latency).then(|| latency_rate(results, workload, trial.server));
                if rate != Some(None) {
                    trial.runs.push(trial.measure(workload, seconds, rate.flatten())?);
                }
                Ok(())
            });
        }
        self.each(workload, |trial, results| {
            let (server, runs) = (trial.server, std::mem::take(&mut trial.runs));
            if runs.is_empty() {
                eprintln!(
                    "leaving out latency on workload {workload}: Cassandra's pipelined part must set its rate first"
                );
                return Ok(());
            }
            let uses_row_cache = trial.uses_row_cache && workload.uses_rows();
            save(
                arguments,
                results,
                Entry { part, workload: workload.to_string(), server, uses_row_cache, seconds, runs },
            )
        });
    }

    /// Gives a turn to each server that runs this workload. The responder counts as Terrace's.
    fn each(&mut self, workload: Workload, mut turn: impl FnMut(&mut Trial<'a>, &mut Results) -> Result<()>) {
        self.trials.retain_mut(|trial| {
            workload == Workload::Limit && trial.server != ServerKind::Terrace
                || turn(trial, self.results)
                    .inspect_err(|error| note_failure(self.failures, trial.server, error))
                    .is_ok()
        });
    }
}

/// Cassandra runs at half of its own top rate, and Terrace at half of the higher of Cassandra's two. The responder runs at
/// Terrace's rate on C, and shows how much of the latency is the machine's.
fn latency_rate(results: &Results, workload: Workload, server: ServerKind) -> Option<u32> {
    let name = if workload == Workload::Limit { Workload::C } else { workload }.to_string();
    let top = match server {
        ServerKind::Terrace => results.pair(Part::Pipelined, &name, THROUGHPUT).cassandra?,
        _ => results.median(Part::Pipelined, &name, server)?.throughput,
    };
    Some((top / 2.0).ceil() as u32)
}

fn save(arguments: &Arguments, results: &mut Results, entry: Entry) -> Result<()> {
    let runs: Vec<_> = entry.runs.iter().map(|run| number(run.throughput)).collect();
    eprintln!("{}: {:?} {}: {} a second", entry.server.name(), entry.part, entry.workload, runs.join(" / "));
    results.put(entry);
    results.write(&arguments.out)
}

fn note_failure(failures: &mut Vec<String>, server: ServerKind, error: &anyhow::Error) {
    eprintln!("{}", failures.push_mut(format!("{}: {error:#}", server.name())));
}
