//! Translates a `cassandra.yaml`. What has a counterpart applies, and the rest is listed.
//!
//! A setting that keeps people out is never just listed: the start fails unless its counterpart is set.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::path::Path;

use anyhow::{Result, bail};
use bytesize::ByteSize;

use super::about;

/// Any of these marks a file as Cassandra's.
const MARKS: [&str; 12] = [
    "authenticator",
    "client_encryption_options",
    "commitlog_directory",
    "commitlog_sync",
    "data_file_directories",
    "endpoint_snitch",
    "listen_address",
    "native_transport_port",
    "num_tokens",
    "partitioner",
    "rpc_address",
    "seed_provider",
];

/// Cassandra's key, and the one that takes its value as it is.
const SAME: [(&str, &str); 11] = [
    ("auto_snapshot", "snapshot.auto"),
    ("auto_snapshot_ttl", "snapshot.auto_ttl"),
    ("commitlog_directory", "commitlog.dir"),
    ("commitlog_segment_size", "commitlog.segment_size"),
    ("commitlog_sync_period", "commitlog.sync_period"),
    ("concurrent_reads", "sstable.read_threads"),
    ("data_file_directories[0]", "data_dir"),
    ("max_mutation_size", "limits.max_mutation_size"),
    ("native_transport_max_frame_size", "limits.max_frame_size"),
    ("slow_query_log_timeout", "slow_query_threshold"),
    ("write_request_timeout", "limits.write_timeout"),
];

/// Before 4.1, a unit was part of the key.
const UNITS: [(&str, &str); 3] = [("_in_ms", "ms"), ("_in_kb", "KiB"), ("_in_mb", "MiB")];

/// A setting of Terrace, and the key in the file that it comes from.
pub struct Counterpart {
    pub key: String,
    pub value: String,
    pub from: String,
}

/// What a `cassandra.yaml` comes to.
#[derive(Default)]
pub struct Translation {
    pub settings: Vec<Counterpart>,
    /// The keys with no counterpart.
    pub unused: BTreeSet<String>,
    /// Settings that must be given in some way, each with the reason.
    pub required: Vec<(&'static str, String)>,
    /// What is yet to be translated.
    rest: BTreeMap<String, String>,
}

pub fn is_cassandras(path: &Path, values: &BTreeMap<String, String>) -> bool {
    path.file_name().is_some_and(|name| name == "cassandra.yaml") || values.keys().any(|key| MARKS.contains(&top(key)))
}

/// Terrace's own keys may stand in the file too, and beat Cassandra's.
pub fn translate(values: BTreeMap<String, String>) -> Result<Translation> {
    let mut it = Translation { rest: values, ..Translation::default() };
    for (theirs, ours) in SAME {
        it.map(theirs, ours, |value| Some(value.to_owned()));
    }
    it.map("commitlog_sync", "commitlog.sync", |mode| Some(if mode == "batch" { "group" } else { mode }.to_owned()));
    // These two are off by default there, which says nothing of what is wanted here.
    it.map("row_cache_size", "cache.ram_size", |size| (!size.starts_with('0')).then(|| size.to_owned()));
    it.map("native_transport_max_concurrent_connections", "limits.max_connections", |count| {
        (count != "-1").then(|| count.to_owned())
    });
    it.combine(["read_request_timeout", "range_request_timeout"], "limits.read_timeout", |timeouts| {
        let longest = timeouts.into_iter().max_by_key(|timeout| humantime::parse_duration(timeout).ok());
        longest.unwrap_or_default()
    });
    it.combine(["memtable_heap_space", "memtable_offheap_space"], "memtable.size", |sizes| {
        let sum = sizes.iter().map(|size| size.parse().map(|size: ByteSize| u128::from(size.as_u64())));
        sum.sum::<Result<u128, _>>().map_or_else(|_| sizes.join(" + "), |sum| format!("{}KiB", sum >> 10))
    });
    it.listen();
    it.access()?;

    for (key, value) in std::mem::take(&mut it.rest) {
        if about::is_ours(&key) {
            it.settings.push(Counterpart { from: key.clone(), key, value });
        } else if top(&key) == "data_file_directories" {
            it.unused.insert(key);
        } else {
            it.unused.insert(top(&key).to_owned());
        }
    }
    Ok(it)
}

fn top(key: &str) -> &str {
    key.split(['.', '[']).next().unwrap_or(key)
}

impl Translation {
    /// Takes out a setting under its present or its older name. Returns that name, and the value with its unit.
    fn take(&mut self, key: &str) -> Option<(String, String)> {
        [("", "")].into_iter().chain(UNITS).find_map(|(suffix, unit)| {
            self.rest.remove_entry(&format!("{key}{suffix}")).map(|(from, value)| (from, value + unit))
        })
    }

    fn set(&mut self, key: &str, value: String, from: String) {
        self.settings.push(Counterpart { key: key.to_owned(), value, from });
    }

    fn map(&mut self, theirs: &str, ours: &str, convert: impl FnOnce(&str) -> Option<String>) {
        let Some((from, value)) = self.take(theirs) else { return };
        match convert(&value) {
            Some(value) => self.set(ours, value, from),
            None => drop(self.unused.insert(from)),
        }
    }

    fn combine(&mut self, theirs: [&str; 2], ours: &str, combine: impl FnOnce(Vec<String>) -> String) {
        let (from, values): (Vec<_>, Vec<_>) = theirs.into_iter().filter_map(|key| self.take(key)).unzip();
        if let Some(from) = from.into_iter().next() {
            self.set(ours, combine(values), from);
        }
    }

    fn listen(&mut self) {
        let (host, port) = (self.take("rpc_address"), self.take("native_transport_port"));
        let Some((from, _)) = host.as_ref().or(port.as_ref()).cloned() else { return };
        let host = host.map_or("127.0.0.1".into(), |(_, host)| host);
        let host = if host.parse::<Ipv6Addr>().is_ok() { format!("[{host}]") } else { host };
        self.set("listen", format!("{host}:{}", port.map_or("9042".into(), |(_, port)| port)), from);
    }

    fn access(&mut self) -> Result<()> {
        let class = self.take("authenticator").or_else(|| self.take("authenticator.class_name"));
        if let Some((from, class)) = class {
            match class.trim_start_matches("org.apache.cassandra.auth.") {
                "AllowAllAuthenticator" => {}
                "PasswordAuthenticator" => self.set("auth.enabled", "true".into(), from),
                _ => {
                    self.required.push(("auth.enabled", format!("{from} is {class:?}, and Terrace has only passwords")))
                }
            }
        }
        // With logins on, permissions are always checked.
        self.rest.retain(|key, class| top(key) != "authorizer" || !class.ends_with("CassandraAuthorizer"));

        let is_on = |key: &str| self.rest.get(key).is_some_and(|value| !value.eq_ignore_ascii_case("false"));
        if is_on("transparent_data_encryption_options.enabled") {
            bail!("transparent_data_encryption_options is on, and Terrace encrypts no files; encrypt the disk instead");
        }
        if is_on("client_encryption_options.enabled") {
            let reason = |key| format!("client_encryption_options.{key} is on, and Terrace needs PEM files for that");
            let client_ca = is_on("client_encryption_options.require_client_auth");
            self.required.push(("tls.cert", reason("enabled")));
            self.required.extend(client_ca.then(|| ("tls.client_ca", reason("require_client_auth"))));
        }
        Ok(())
    }
}
