//! The measurement of one run of a workload, and the median of several.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::load::{Latency, Pace, Target, Workload};
use crate::process::Process;
use crate::report::{self, mebibytes, number, percent};

/// What one run measured.
#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Measurement {
    /// Successful operations a second.
    pub throughput: f64,
    /// The latency of the operations.
    pub latency: Latency,
    /// The server's CPU time for each operation, in microseconds, until its flushes and compactions have ended.
    pub cpu: Option<f64>,
    /// The most bytes that the server has had resident since it started.
    pub memory: Option<u64>,
    /// The share of its core that the client used.
    pub client: f64,
    /// Requests that timed out.
    pub timeouts: u64,
}

impl Measurement {
    /// Runs a workload once. `server` is the process behind `target`, if that is known.
    pub fn measure(target: Target, server: Option<&Process>, workload: Workload, pace: Pace) -> Result<Self> {
        // The responder is a thread of this process, whose only other thread is the client.
        let (is_limit, own) = (workload == Workload::Limit, Process::with_id(std::process::id()));
        let server = if is_limit { Some(&own) } else { server };
        let mut marks = Vec::new();
        let stats = target.run(workload, pace, || {
            server.filter(|_| !is_limit && !marks.is_empty()).map(Process::settle).transpose()?;
            marks.push([Process::this_thread().cpu()?, server.map_or(Ok(Duration::ZERO), Process::cpu)?]);
            Ok(())
        })?;
        ensure!(stats.done > 0, "no operation of workload {workload} succeeded");
        let [client, used] = [0, 1].map(|who| marks[1][who].saturating_sub(marks[0][who]));
        let used = if is_limit { used.saturating_sub(client) } else { used };
        Ok(Self {
            throughput: stats.throughput(),
            latency: stats.latency(),
            cpu: server.map(|_| used.as_secs_f64() * 1e6 / stats.done as f64),
            memory: server.filter(|_| !is_limit).map(Process::peak_resident).transpose()?,
            client: client.div_duration_f64(stats.elapsed),
            timeouts: stats.timeouts,
        })
    }

    /// The median of each figure, but the most memory and the sum of the timeouts.
    pub fn median(runs: &[Self]) -> Option<Self> {
        let of = |figure: fn(&Self) -> f64| median(runs.iter().map(figure));
        Some(Self {
            throughput: of(|run| run.throughput)?,
            latency: Latency {
                p50: of(|run| run.latency.p50)?,
                p99: of(|run| run.latency.p99)?,
                p999: of(|run| run.latency.p999)?,
                max: of(|run| run.latency.max)?,
            },
            cpu: median(runs.iter().filter_map(|run| run.cpu)),
            memory: runs.iter().filter_map(|run| run.memory).max(),
            client: of(|run| run.client)?,
            timeouts: runs.iter().map(|run| run.timeouts).sum(),
        })
    }

    /// The heading of a table of measurements, whose first column is `subject`.
    pub fn heading(subject: &str) -> String {
        let speed = [subject, "Operations/s", "p50, µs", "p99, µs", "p99.9, µs", "Server CPU an operation, µs"];
        report::heading_text(&[&speed[..], &["Peak memory", "Client's core", "Timeouts"]].concat())
    }

    /// This measurement as a row of that table.
    pub fn row(&self, subject: &str) -> String {
        let speed = [self.throughput, self.latency.p50, self.latency.p99, self.latency.p999].map(number);
        let (cpu, memory) = (self.cpu.map(number).unwrap_or_default(), self.memory.map(mebibytes).unwrap_or_default());
        let rest = [cpu, memory, percent(self.client), self.timeouts.to_string()];
        report::row_text([subject.to_owned()].into_iter().chain(speed).chain(rest))
    }
}

/// Half of the range of some values, as a share of their median. `None` for fewer than two.
pub fn spread(values: impl Iterator<Item = f64> + Clone) -> Option<f64> {
    values.clone().nth(1)?;
    Some((values.clone().reduce(f64::max)? - values.clone().reduce(f64::min)?) / 2.0 / median(values)?)
}

/// The middle value, or the mean of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    Some(values[values.len().checked_sub(1)? / 2].midpoint(values[values.len() / 2]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_of_odd_even_and_no_counts() {
        assert_eq!(median([9.0, 1.0, 2.0]), Some(2.0));
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), Some(3.0));
        assert_eq!(median([]), None);
        assert_eq!([&[9.0, 13.0, 10.0][..], &[9.0]].map(|runs| spread(runs.iter().copied())), [Some(0.2), None]);
    }
}
