//! Snapshots as the admin port reports them, and the ways to select some.

use std::time::{Duration, SystemTime};

use clap::Args;
use serde::{Deserialize, Serialize};
use terrace_storage::Seconds;

/// The last second of the year 9999.
const LAST_DATE: Seconds = 253_402_300_799;

#[derive(Deserialize, Serialize)]
pub struct Snapshot {
    pub name: String,
    pub path: String,
    /// In RFC 3339's form, like `expires`.
    pub taken: String,
    pub expires: Option<String>,
    pub tables: Vec<String>,
    pub bytes: u64,
    /// The bytes that the database no longer shares with the snapshot.
    pub own_bytes: u64,
    /// Why the snapshot cannot be read, if it cannot.
    pub problem: Option<String>,
    /// In the answer to a forced snapshot: why it may be stale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

impl From<terrace_storage::Snapshot> for Snapshot {
    fn from(snapshot: terrace_storage::Snapshot) -> Self {
        let date = |seconds: Seconds| {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, LAST_DATE).cast_unsigned());
            humantime::format_rfc3339_seconds(time).to_string()
        };
        Self {
            name: snapshot.name,
            path: std::path::absolute(&snapshot.path).unwrap_or(snapshot.path).display().to_string(),
            taken: date(snapshot.taken),
            expires: snapshot.expires.map(date),
            tables: snapshot.tables,
            bytes: snapshot.bytes,
            own_bytes: snapshot.own_bytes,
            problem: snapshot.problem,
            warning: None,
        }
    }
}

/// Which snapshots to remove.
#[derive(Args, Deserialize)]
#[group(required = true, multiple = false)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    /// The one of this name
    #[arg(short, long, value_name = "NAME")]
    tag: Option<String>,
    /// Those that are older than this, such as 7d
    #[arg(long, value_name = "DURATION")]
    older_than: Option<String>,
    /// All of them
    #[arg(long)]
    #[serde(default)]
    all: bool,
}

impl Selection {
    /// The query parameters that send this to the server.
    pub fn parameters(&self) -> [(&'static str, Option<String>); 3] {
        [("tag", self.tag.clone()), ("older_than", self.older_than.clone()), ("all", self.all.then(|| "true".into()))]
    }

    pub fn choose(
        &self,
        mut snapshots: Vec<terrace_storage::Snapshot>,
        now: Seconds,
    ) -> Result<Vec<terrace_storage::Snapshot>, String> {
        match (&self.tag, &self.older_than, self.all) {
            (Some(tag), None, false) => {
                snapshots.retain(|snapshot| snapshot.name == *tag);
                snapshots.first().ok_or_else(|| format!("there is no snapshot {tag:?}"))?;
            }
            (None, Some(age), false) => {
                let age = humantime::parse_duration(age).map_err(|_| "the age must be a duration such as 12h or 7d")?;
                // The age of an unreadable snapshot is not known.
                snapshots.retain(|it| it.problem.is_none() && it.taken.saturating_add_unsigned(age.as_secs()) < now);
            }
            (None, None, true) => {}
            _ => return Err("give one of tag, older_than and all=true".into()),
        }
        Ok(snapshots)
    }
}
