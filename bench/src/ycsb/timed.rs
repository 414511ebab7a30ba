//! Runs of a fixed length, with the CPU time of both sides, for comparing servers.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};

use super::release::Release;
use super::{Client, Length, THREADS, Workload, schema};
use crate::figures::Figures;
use crate::process::Process;

/// A server that YCSB has loaded.
pub struct Timed {
    client: Client,
    records: u64,
    seconds: u32,
}

impl Timed {
    /// Creates the schema and loads it.
    pub fn load(folder: &Path, logs: &Path, address: SocketAddr, records: u32, seconds: u32) -> Result<Self> {
        let release = Release::open(folder, logs)?;
        release.execute(address, &schema()).context("cannot create YCSB's keyspace and table")?;
        let properties = vec![format!("threadcount={THREADS}"), "hdrhistogram.percentiles=50,99,99.9".to_owned()];
        let (client, records) = (Client { release, address, data_integrity: false, properties }, records.into());
        client.run(None, records, Length::Operations(records))?;
        Ok(Self { client, records, seconds })
    }

    /// Runs a workload. The latency is that of its reads, or of its scans.
    pub fn run(&mut self, workload: Workload, server: &Process) -> Result<Figures> {
        let own = Process::with_id(std::process::id());
        let (start, server_before, client_before) = (Instant::now(), server.cpu()?, own.childrens_cpu()?);
        let report = self.client.run(Some(workload), self.records, Length::Seconds(self.seconds))?;
        let busy = start.elapsed().saturating_sub(report.closing());
        self.records += report.succeeded("INSERT");
        Ok(Figures {
            throughput: report.throughput(),
            latency: report.latency(if workload == Workload::E { "SCAN" } else { "READ" }),
            cpu: Some((server.cpu()? - server_before).as_secs_f64() * 1e6 / report.done() as f64),
            memory: Some(server.peak_resident()?),
            // The JIT compiler may work on while the driver closes.
            client: (own.childrens_cpu()? - client_before).div_duration_f64(busy).min(1.0),
            timeouts: 0,
        })
    }
}
