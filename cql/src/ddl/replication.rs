//! The `replication` option of a keyspace. A standalone node checks and echoes it, and holds one copy regardless.

use terrace_storage::store::schema::{parse_replication_factor, replication_factor};

use super::options::class_of;
use crate::schema::OptionMap;
use crate::{Result, invalid, misconfigured};

/// What the full names of Cassandra's replication strategies start with.
pub(crate) const STRATEGY_PACKAGE: &str = "org.apache.cassandra.locator.";
const FACTOR: &str = "replication_factor";

/// The option in its stored form, and its replication factor. `previous` is the option that it replaces, if any.
pub(super) fn resolve(written: &OptionMap, previous: &OptionMap, datacenter: &str) -> Result<(OptionMap, u32)> {
    let mut options = written.clone();
    let class = class_of("replication", &mut options, STRATEGY_PACKAGE)?;
    let default = previous.get(FACTOR).map_or("1", String::as_str);
    let key = match class.as_str() {
        "SimpleStrategy" => {
            options.entry(FACTOR.into()).or_insert_with(|| default.into());
            FACTOR
        }
        "NetworkTopologyStrategy" => {
            // A general factor is for the datacenters that have none of their own, now or from before.
            let general = if options.is_empty() { Some(default.into()) } else { options.remove(FACTOR) };
            if let Some(general) = general {
                let general = factor(&general)?.to_string();
                options
                    .entry(datacenter.into())
                    .or_insert_with(|| previous.get(datacenter).cloned().unwrap_or(general));
            }
            options.retain(|_, factor| factor != "0");
            datacenter
        }
        "LocalStrategy" => return Err(invalid!("LocalStrategy is for the system's keyspaces; use SimpleStrategy")),
        _ => {
            return Err(misconfigured!(
                "the replication class is SimpleStrategy or NetworkTopologyStrategy, not {class}"
            ));
        }
    };
    if let Some(other) = options.keys().find(|other| *other != key) {
        return Err(misconfigured!("{class} has no option '{other}' on this node; it takes '{key}'"));
    }
    let copies = factor(options.get(key).ok_or_else(|| misconfigured!("{class} needs a factor above 0 for '{key}'"))?)?;
    options.insert("class".into(), format!("{STRATEGY_PACKAGE}{class}"));
    Ok((options, copies))
}

/// A stored option with all its copies in one datacenter.
pub(super) fn moved_to(stored: &OptionMap, datacenter: &str) -> OptionMap {
    let mut options = stored.clone();
    if !stored.contains_key(FACTOR) && !stored.contains_key(datacenter) {
        options.retain(|key, _| key == "class");
        options.insert(datacenter.into(), replication_factor(stored).to_string());
    }
    options
}

fn factor(text: &str) -> Result<u32> {
    parse_replication_factor(text).ok_or_else(|| {
        misconfigured!("a replication factor is a whole number, with no transient replicas, not '{text}'")
    })
}
