//! Runs of a fixed length, with the CPU time of both sides, for comparing servers.
//!
//! On one core, YCSB's JVM takes some twenty seconds to compile its client, which is several times slower until then.
//! So one process warms up and then makes all the runs, and its status lines say where each begins.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::release::Release;
use super::report::operations_so_far;
use super::{Client, Length, THREADS, Workload, schema};
use crate::load::Latency;
use crate::measurement::Measurement;
use crate::process::Process;

/// How long YCSB runs each workload.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// The length of a run.
    pub seconds: u32,
    /// The length of the warm-up, in runs.
    pub warm_up_runs: u32,
    /// How many runs follow.
    pub runs: u32,
}

/// What one workload measured. Every run has the same latency: that of all reads or scans, the warm-up's included.
pub struct Outcome {
    /// The warm-up, as one run.
    pub warm_up: Measurement,
    /// The runs after the warm-up.
    pub runs: Vec<Measurement>,
}

/// YCSB's client, on a server that it has loaded.
pub struct TimedClient {
    client: Client,
    records: u64,
    schedule: Schedule,
}

impl TimedClient {
    /// Creates the schema and loads it.
    pub fn load(folder: &Path, logs: &Path, address: SocketAddr, records: u32, schedule: Schedule) -> Result<Self> {
        let release = Release::open(folder, logs)?;
        release.execute(address, &schema()).context("cannot create YCSB's keyspace and table")?;
        let properties = vec![
            format!("threadcount={THREADS}"),
            format!("status.interval={}", schedule.seconds),
            "hdrhistogram.percentiles=50,99,99.9".to_owned(),
        ];
        let (client, records) = (Client { release, address, data_integrity: false, properties }, records.into());
        client.run(None, records, Length::Operations(records))?;
        Ok(Self { client, records, schedule })
    }

    /// Warms up on a workload, and makes its runs.
    pub fn run(&mut self, workload: Workload, server: &Process) -> Result<Outcome> {
        let Schedule { seconds, warm_up_runs, runs } = self.schedule;
        let (periods, mut samples) = (warm_up_runs.saturating_add(runs), Vec::new());
        // The extra second keeps the end of the last run clear of the driver's closing.
        let length = Length::Seconds(periods.saturating_mul(seconds).saturating_add(1));
        let report = self.client.run_watched(Some(workload), self.records, length, &mut |client, line| {
            if let Some(done) = operations_so_far(line).filter(|_| samples.len() <= periods as usize) {
                samples.push(Sample { time: Instant::now(), done, server: server.cpu()?, client: client.cpu()? });
            }
            Ok(())
        })?;
        ensure!(samples.len() > periods as usize, "YCSB ended before its last run of workload {workload:?}");
        self.records += report.succeeded("INSERT");

        let latency = report.latency(if workload == Workload::E { "SCAN" } else { "READ" });
        let (memory, warm) = (server.peak_resident()?, &samples[warm_up_runs as usize..]);
        Ok(Outcome {
            warm_up: samples[0].until(&warm[0], latency, memory)?,
            runs: warm.windows(2).map(|pair| pair[0].until(&pair[1], latency, memory)).collect::<Result<_>>()?,
        })
    }
}

/// The operations done and the CPU time used when YCSB printed a status line.
struct Sample {
    time: Instant,
    done: u64,
    server: Duration,
    client: Duration,
}

impl Sample {
    fn until(&self, end: &Self, latency: Latency, memory: u64) -> Result<Measurement> {
        ensure!(end.done > self.done, "YCSB did no operation in a whole run; make the runs longer");
        let (done, elapsed) = ((end.done - self.done) as f64, end.time - self.time);
        Ok(Measurement {
            throughput: done / elapsed.as_secs_f64(),
            latency,
            cpu: Some((end.server - self.server).as_secs_f64() * 1e6 / done),
            memory: Some(memory),
            client: (end.client - self.client).div_duration_f64(elapsed).min(1.0),
            timeouts: 0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_counts_only_what_happened_between_its_marks() {
        let (time, seconds) = (Instant::now(), Duration::from_secs);
        let start = Sample { time, done: 7_000, server: seconds(30), client: seconds(20) };
        let end = Sample { time: time + seconds(4), done: 107_000, server: seconds(31), client: seconds(23) };
        let measurement = start.until(&end, Latency::default(), 0).unwrap();
        assert_eq!((measurement.throughput, measurement.cpu, measurement.client), (25_000.0, Some(10.0), 0.75));
        assert!(end.until(&end, Latency::default(), 0).is_err());
    }
}
