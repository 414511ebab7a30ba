//! The `caching` option: Cassandra's two entries, which have no effect, and Terrace's own.

use terrace_storage::Admission;

use super::sub_options::{Rule, Rules, check};
use crate::Result;
use crate::schema::OptionMap;

const THRESHOLD: Rule = Rule::Integer(0, Admission::MAX_THRESHOLD as i64);

const OURS: Rules = &[
    ("enabled", Rule::Boolean),
    ("admission", Rule::Word(&Admission::PRESET_NAMES)),
    ("read_threshold", THRESHOLD),
    ("write_threshold", THRESHOLD),
];

const CASSANDRAS: Rules = &[
    ("keys", Rule::Word(&["ALL", "NONE"])),
    ("rows_per_partition", Rule::Custom("ALL, NONE or a number of rows", |value| rows(value).is_some())),
];

pub(super) fn resolve(written: &OptionMap) -> Result<OptionMap> {
    check("caching", written, &[CASSANDRAS, OURS])?;
    let keys = written.get("keys").map_or("NONE".into(), |keys| keys.to_ascii_uppercase());
    let rows = written.get("rows_per_partition").and_then(|value| rows(value)).unwrap_or("NONE".into());
    let mut kept = OptionMap::from([("keys".into(), keys), ("rows_per_partition".into(), rows)]);
    kept.extend(OURS.iter().filter_map(|&(name, _)| Some((name.into(), written.get(name)?.to_ascii_lowercase()))));
    Ok(kept)
}

fn rows(value: &str) -> Option<String> {
    let value = value.to_ascii_uppercase();
    match value.parse::<i32>() {
        Ok(0) => Some("NONE".into()),
        Ok(i32::MAX) => Some("ALL".into()),
        Ok(rows) => (rows > 0).then(|| rows.to_string()),
        Err(_) => (value == "ALL" || value == "NONE").then_some(value),
    }
}
