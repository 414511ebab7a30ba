//! Finds errors and warnings among the lines that YCSB and its driver print.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

/// Fails with the first line that reports an error: the driver's, YCSB's own, or an exception that nobody caught.
pub fn check(log: &str) -> Result<()> {
    let is_error = |line: &&str| line.starts_with("ERROR ") || line.starts_with("Error") || names_exception(line);
    match log.lines().find(is_error) {
        Some(line) => bail!("{line}"),
        None => Ok(()),
    }
}

fn names_exception(line: &str) -> bool {
    let class = line.split([':', ' ']).next().unwrap_or_default();
    class.ends_with("Exception") || class.ends_with("Error")
}

/// The driver's distinct warnings, but for the one that YCSB's threads cause by racing to prepare a statement.
pub fn warnings(log: &str) -> impl Iterator<Item = &str> {
    let is_warning = |line: &&str| line.starts_with("WARN ") && !line.contains("Re-preparing already prepared query");
    log.lines().filter(is_warning).collect::<BTreeSet<_>>().into_iter()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_of_every_source_fail_the_run() {
        for line in [
            "ERROR com.datastax.driver.core.SchemaParser: Error parsing schema",
            "Error inserting, not retrying any more. number of attempts: 1",
            "site.ycsb.DBException: no host",
            "Exception in thread \"main\" java.lang.IllegalStateException",
            "java.lang.OutOfMemoryError: Java heap space",
        ] {
            assert_eq!(check(&format!("Starting test.\n{line}\n")).unwrap_err().to_string(), line);
        }
    }

    #[test]
    fn warnings_are_shown_once_and_do_not_fail_the_run() {
        let log = "WARN Cluster: Re-preparing already prepared query\nWARN Cluster: slow\nWARN Cluster: slow\n";
        assert!(check(log).is_ok());
        assert_eq!(warnings(log).collect::<Vec<_>>(), ["WARN Cluster: slow"]);
    }
}
