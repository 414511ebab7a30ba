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
use crate::figures::Figures;
use crate::load::Latency;
use crate::process::Process;

/// How long YCSB runs each workload.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// The length of a run.
    pub seconds: u32,
    /// How many such lengths it warms up for.
    pub warming: u32,
    /// How many runs follow.
    pub runs: u32,
}

/// What one workload measured. The latency of each is that of all its reads or scans, the warm-up's included.
pub struct Outcome {
    /// The warm-up, as one run.
    pub warm_up: Figures,
    /// The runs after it.
    pub runs: Vec<Figures>,
}

/// A server that YCSB has loaded.
pub struct Timed {
    client: Client,
    records: u64,
    schedule: Schedule,
}

impl Timed {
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
        let Schedule { seconds, warming, runs } = self.schedule;
        let (periods, mut marks) = (warming.saturating_add(runs), Vec::new());
        // The extra second keeps the end of the last run clear of the driver's closing.
        let length = Length::Seconds(periods.saturating_mul(seconds).saturating_add(1));
        let report = self.client.run_watched(Some(workload), self.records, length, &mut |client, line| {
            if let Some(done) = operations_so_far(line).filter(|_| marks.len() <= periods as usize) {
                marks.push(Mark { time: Instant::now(), done, server: server.cpu()?, client: client.cpu()? });
            }
            Ok(())
        })?;
        ensure!(marks.len() > periods as usize, "YCSB ended before its last run of workload {workload:?}");
        self.records += report.succeeded("INSERT");

        let latency = report.latency(if workload == Workload::E { "SCAN" } else { "READ" });
        let (memory, warm) = (server.peak_resident()?, &marks[warming as usize..]);
        Ok(Outcome {
            warm_up: marks[0].until(&warm[0], latency, memory)?,
            runs: warm.windows(2).map(|pair| pair[0].until(&pair[1], latency, memory)).collect::<Result<_>>()?,
        })
    }
}

/// The operations done and the CPU time used when YCSB printed a status line.
struct Mark {
    time: Instant,
    done: u64,
    server: Duration,
    client: Duration,
}

impl Mark {
    fn until(&self, end: &Self, latency: Latency, memory: u64) -> Result<Figures> {
        ensure!(end.done > self.done, "YCSB did no operation in a whole run; make the runs longer");
        let (done, elapsed) = ((end.done - self.done) as f64, end.time - self.time);
        Ok(Figures {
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
        let start = Mark { time, done: 7_000, server: seconds(30), client: seconds(20) };
        let end = Mark { time: time + seconds(4), done: 107_000, server: seconds(31), client: seconds(23) };
        let figures = start.until(&end, Latency::default(), 0).unwrap();
        assert_eq!((figures.throughput, figures.cpu, figures.client), (25_000.0, Some(10.0), 0.75));
        assert!(end.until(&end, Latency::default(), 0).is_err());
    }
}
