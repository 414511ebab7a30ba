//! The figures that YCSB prints when it ends, as lines of `[OPERATION], measure, value`, and in its status lines.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};

use crate::load::Latency;

/// The heading of the lines that [`Report::table`] makes.
pub const HEADING: &str = "workload  total ops/s  operation               count   mean µs    p95 µs    p99 µs";

const REQUESTS: [&str; 4] = ["READ", "UPDATE", "INSERT", "SCAN"];
/// One operation, which is also counted as a read and as an update.
const READ_MODIFY_WRITE: &str = "READ-MODIFY-WRITE";

/// The count of operations in a line, if it is a status line.
pub fn operations_so_far(line: &str) -> Option<u64> {
    line.split_once(" sec: ")?.1.split_once(" operations;")?.0.parse().ok()
}

/// The figures of one load or one workload, by operation and measure.
pub struct Report(BTreeMap<(String, String), f64>);

impl Report {
    /// Collects the figures in YCSB's output.
    pub fn parse(output: &str) -> Self {
        let figure = |line: &str| {
            let (operation, rest) = line.strip_prefix('[')?.split_once("], ")?;
            let (measure, value) = rest.split_once(", ")?;
            Some(((operation.to_owned(), measure.to_owned()), value.parse().ok()?))
        };
        Self(output.lines().filter_map(figure).collect())
    }

    /// How many operations of this kind succeeded.
    pub fn succeeded(&self, operation: &str) -> u64 {
        self.figure(operation, "Return=OK") as u64
    }

    /// How many operations of any kind succeeded.
    pub fn done(&self) -> u64 {
        let requests: u64 = REQUESTS.map(|operation| self.succeeded(operation)).iter().sum();
        requests.saturating_sub(self.figure(READ_MODIFY_WRITE, "Operations") as u64)
    }

    /// Operations a second.
    pub fn throughput(&self) -> f64 {
        self.figure("OVERALL", "Throughput(ops/sec)")
    }

    /// The latency of this kind of operation, if these percentiles were asked for.
    pub fn latency(&self, operation: &str) -> Latency {
        let [p50, p99, p999, max] = ["50thPercentile", "99thPercentile", "99.9Percentile", "Max"]
            .map(|measure| self.figure(operation, &format!("{measure}Latency(us)")));
        Latency { p50, p99, p999, max }
    }

    /// Fails unless exactly `operations` operations ran, all succeeded and, if asked, every read was verified.
    pub fn check(&self, operations: u64, verified: bool) -> Result<()> {
        for ((operation, measure), count) in &self.0 {
            if let Some(status) = measure.strip_prefix("Return=").filter(|&status| status != "OK") {
                bail!("{count} of the {operation} operations returned {status}");
            }
        }
        let done = self.done();
        ensure!(done == operations, "{done} of {operations} operations were done");
        let (checks, reads) = (self.succeeded("VERIFY"), self.succeeded("READ"));
        ensure!(!verified || checks == reads, "{checks} of {reads} reads were verified");
        Ok(())
    }

    /// A line for each kind of operation that ran.
    pub fn table(&self, workload: &str) -> String {
        let mut lead = format!("{workload:<8}  {:>11.0}", self.throughput());
        let mut table = String::new();
        for operation in REQUESTS.into_iter().chain([READ_MODIFY_WRITE]) {
            let [count, mean, p95, p99] =
                ["Operations", "AverageLatency(us)", "95thPercentileLatency(us)", "99thPercentileLatency(us)"]
                    .map(|measure| self.figure(operation, measure));
            if count > 0.0 {
                let operation = operation.to_lowercase();
                table += &format!("{lead:<21}  {operation:<17}  {count:>10}  {mean:>8.0}  {p95:>8}  {p99:>8}\n");
                lead.clear();
            }
        }
        table
    }

    fn figure(&self, operation: &str, measure: &str) -> f64 {
        self.0.get(&(operation.to_owned(), measure.to_owned())).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORKLOAD_F: &str = "Starting test.\n[OVERALL], Throughput(ops/sec), 250.5\n[READ], Return=OK, 10\n\
        [UPDATE], Return=OK, 4\n[READ-MODIFY-WRITE], Operations, 4\n";

    fn failure(output: &str, operations: u64, verified: bool) -> Option<String> {
        Report::parse(output).check(operations, verified).err().map(|error| error.to_string())
    }

    #[test]
    fn only_status_lines_give_a_count() {
        let status =
            "2026-01-02 03:04:05:678 70 sec: 2633181 operations; 39432.8 current ops/sec; [READ: Count=374842]";
        assert_eq!(operations_so_far(status), Some(2_633_181));
        assert_eq!(WORKLOAD_F.lines().find_map(operations_so_far), None);
    }

    #[test]
    fn a_read_modify_write_is_one_operation() {
        assert_eq!(failure(WORKLOAD_F, 10, false), None);
    }

    #[test]
    fn missing_operations_fail() {
        assert_eq!(failure(WORKLOAD_F, 11, false).unwrap(), "10 of 11 operations were done");
        assert_eq!(failure("", 10, false).unwrap(), "0 of 10 operations were done");
        assert_eq!(failure(WORKLOAD_F, 10, true).unwrap(), "0 of 10 reads were verified");
    }

    #[test]
    fn any_status_but_ok_fails() {
        let output = format!("{WORKLOAD_F}[VERIFY], Return=UNEXPECTED_STATE, 1\n");
        assert_eq!(failure(&output, 10, false).unwrap(), "1 of the VERIFY operations returned UNEXPECTED_STATE");
    }
}
