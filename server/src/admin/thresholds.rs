//! The SSD tier's thresholds of admission, as `terrace admin admission` sends them.

use clap::Args;
use serde::Deserialize;
use terrace_storage::Admission;

/// A change to the thresholds. What it leaves out stays as it is.
#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Thresholds {
    /// Both thresholds, by the workload that they suit
    #[arg(value_parser = Admission::PRESET_NAMES)]
    preset: Option<String>,
    /// How often a row must be read; 0 for never
    #[arg(long, value_name = "READS")]
    read_threshold: Option<u8>,
    /// How often a row must be written between two flushes; 0 for never
    #[arg(long, value_name = "WRITES")]
    write_threshold: Option<u8>,
}

impl Thresholds {
    /// The query parameters that send this to the server.
    pub fn parameters(&self) -> [(&'static str, Option<String>); 3] {
        let number = |threshold: Option<u8>| threshold.map(|threshold| threshold.to_string());
        let (read, write) = (number(self.read_threshold), number(self.write_threshold));
        [("preset", self.preset.clone()), ("read_threshold", read), ("write_threshold", write)]
    }

    /// The thresholds after the change.
    pub fn applied_to(&self, current: Admission) -> Result<Admission, String> {
        let base = self.preset.as_deref().map_or(Some(current), Admission::preset);
        let base = base.ok_or_else(|| format!("the preset must be one of {}", Admission::PRESET_NAMES.join(", ")))?;
        let read_threshold = self.read_threshold.unwrap_or(base.read_threshold);
        let write_threshold = self.write_threshold.unwrap_or(base.write_threshold);
        if read_threshold.max(write_threshold) > Admission::MAX_THRESHOLD {
            return Err(format!("a threshold must be from 0 to {}", Admission::MAX_THRESHOLD));
        }
        Ok(Admission { read_threshold, write_threshold })
    }
}
