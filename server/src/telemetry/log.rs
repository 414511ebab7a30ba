//! The log, on standard error.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How a line of the log is written.
#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    Json,
}

/// Sends the log to standard error.
pub fn start_log(level: LevelFilter, format: LogFormat) {
    let log = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    // openraft reports every message that is lost, for each group. The cluster says once what matters of that.
    let own = Targets::new().with_default(level).with_target("openraft", LevelFilter::OFF);
    // The client of S3 reports each retry.
    let own = own.with_target("object_store", level.min(LevelFilter::WARN));
    match format {
        LogFormat::Text => log.finish().with(own).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(own).init(),
    }
}
