//! The `log` and the metrics.
//!
//! Most metrics go through the `metrics` facade to its Prometheus exporter. Those that every request updates are kept
//! by `requests`, because the exporter's histograms queue each sample in memory that all threads share. The metrics of
//! the `process` and of `tables` are computed at each scrape.

mod log;
mod process;
mod requests;
mod tables;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use metrics::{counter, describe_counter};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use terrace_cql::Engine;
use terrace_storage::TableStatus;

use crate::diagnostics::TableFigures;
pub use log::{LogFormat, LogLevel, start_log};
pub use process::ProcessStats;
pub use requests::{RequestKind, RequestMetrics, RequestTotals};

/// For the exporter's histograms, which time syncs, flushes and compactions.
const BUCKET_SECONDS: [f64; 14] =
    [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0];

/// How often queued samples are folded into their buckets, whether or not anyone scrapes.
const UPKEEP_PERIOD: Duration = Duration::from_secs(2);

/// Copies the engine's own counts to the metrics.
pub fn report_engine(engine: &Engine) {
    describe_counter!("terrace_shared_latches_total", "Writes that read first, and shared an earlier write's latch.");
    counter!("terrace_shared_latches_total").absolute(engine.shared_latches());
}

/// Renders every metric of the process.
pub struct Exporter {
    handle: PrometheusHandle,
    requests: Arc<RequestMetrics>,
    started: SystemTime,
}

impl Exporter {
    /// Becomes the process's recorder. Metrics that were registered earlier are lost.
    pub fn install() -> Result<Self> {
        let handle = PrometheusBuilder::new().set_buckets(&BUCKET_SECONDS)?.install_recorder()?;
        let upkeep_handle = handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_PERIOD).await;
                upkeep_handle.run_upkeep();
            }
        });
        Ok(Self { handle, requests: Arc::default(), started: SystemTime::now() })
    }

    /// Where connections record their requests.
    pub fn requests(&self) -> Arc<RequestMetrics> {
        self.requests.clone()
    }

    /// The metrics in Prometheus's text format.
    pub fn render(&self, tables: &[TableStatus], figures: &[TableFigures]) -> String {
        let tables = tables::Series(tables, figures);
        format!("{}{}{}{}", self.handle.render(), self.requests, process::Series(self.started), tables)
    }
}

/// The lines before a metric's series.
fn heading(out: &mut fmt::Formatter<'_>, name: &str, kind: &str, help: &str) -> fmt::Result {
    writeln!(out, "\n# HELP {name} {help}\n# TYPE {name} {kind}")
}
