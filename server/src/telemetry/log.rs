//! The log, on standard error.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

/// How a line of the log is written.
#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    Json,
}

/// Changes the level of the log.
pub struct LogLevel(reload::Handle<Targets, Registry>);

/// Sends the log to standard error.
pub fn start_log(level: LevelFilter, format: LogFormat) -> LogLevel {
    let (filter, handle) = reload::Layer::new(filter(level));
    let log =
        tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr).log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(filter);
    match format {
        LogFormat::Text => registry.with(log).init(),
        LogFormat::Json => registry.with(log.json().flatten_event(true)).init(),
    }
    LogLevel(handle)
}

impl LogLevel {
    pub fn set(&self, level: LevelFilter) {
        // It fails only if the log is gone.
        let _ = self.0.reload(filter(level));
    }
}

fn filter(level: LevelFilter) -> Targets {
    // openraft reports every message that is lost, for each group. The cluster says once what matters of that.
    let own = Targets::new().with_default(level).with_target("openraft", LevelFilter::OFF);
    // The client of S3 reports each retry.
    own.with_target("object_store", level.min(LevelFilter::WARN))
}
