//! The keys that protect data or access, or say that the node must not serve. None is merely listed:
//! unless it has the value that asks for nothing, it acts or stops the start.

use super::counterparts::{duration, has_counterpart};
use super::translation::{Entry, Translation};

/// A switch, the value that Terrace cannot honour, and why not.
const SWITCHES: [(&str, bool, &str); 9] = [
    ("cdc_enabled", true, "captures no changes"),
    ("incremental_backups", true, "makes no incremental backups; take snapshots instead"),
    ("native_transport_allow_older_protocols", false, "serves the protocols v3 to v5"),
    ("native_transport_rate_limiting_enabled", true, "limits no rate of requests"),
    ("partition_denylist_enabled", true, "has no denylist"),
    ("snapshot_before_compaction", true, "takes no snapshot before a compaction"),
    ("start_native_transport", false, "would serve clients at once"),
    ("startup_checks.check_data_resurrection.enabled", true, "has no such check"),
    ("transparent_data_encryption_options.enabled", true, "encrypts no files; encrypt the disk instead"),
];

/// Guardrails that forbid something when they are false.
const GUARDRAILS: [&str; 14] = [
    "alter_table_enabled",
    "bulk_load_enabled",
    "default_secondary_index_enabled",
    "group_by_enabled",
    "intersect_filtering_query_enabled",
    "non_partition_restricted_index_query_enabled",
    "read_before_write_list_operations_enabled",
    "secondary_indexes_enabled",
    "simplestrategy_enabled",
    "uncompressed_tables_enabled",
    "use_statements_enabled",
    "user_timestamps_enabled",
    "vector_type_enabled",
    "zero_ttl_on_twcs_enabled",
];

/// The limits that stop the start are these, and all that end in `_fail_threshold`, unless they have their default.
const LIMITS: [(&str, &str); 6] = [
    ("default_keyspace_rf", "1"),
    ("native_transport_max_concurrent_connections_per_ip", "-1"),
    ("sai_frozen_term_size_fail_threshold", "8KiB"),
    ("sai_string_term_size_fail_threshold", "8KiB"),
    ("sai_vector_term_size_fail_threshold", "32KiB"),
    ("table_properties_ignored", ""),
];

/// A key that names a class, the classes that ask for nothing more than Terrace does, and what it does.
const CLASSES: [(&str, &[&str], &str); 7] = [
    ("authorizer", &["AllowAllAuthorizer", "CassandraAuthorizer"], "has only the permissions of CassandraAuthorizer"),
    ("cidr_authorizer", &["AllowAllCIDRAuthorizer"], "lets a role in from any address; use a firewall"),
    ("crypto_provider", &["DefaultCryptoProvider", "JREProvider"], "has its own cryptography"),
    ("internode_authenticator", &["AllowAllInternodeAuthenticator"], "admits nodes by cluster.secret"),
    ("network_authorizer", &["AllowAllNetworkAuthorizer"], "keeps no role out of a datacenter"),
    ("partitioner", &["Murmur3Partitioner"], "has only the tokens and the order of Murmur3Partitioner"),
    ("role_manager", &["CassandraRoleManager"], "has only its own roles"),
];

const PASSWORD_AUTHENTICATORS: [&str; 2] = ["PasswordAuthenticator", "MutualTlsWithPasswordFallbackAuthenticator"];

pub fn apply(translation: &mut Translation) {
    for (key, value, why) in SWITCHES.into_iter().chain(GUARDRAILS.map(|key| (key, false, "has no such guardrail"))) {
        if translation.flag(key) == Some(value) {
            translation.stop(key, format!("is {value}, but Terrace {why}"));
        }
    }
    for (key, classes, why) in CLASSES {
        if let Some(class) = translation.class(key).filter(|class| !classes.contains(&class.value.as_str())) {
            translation.stop(key, format!("is {:?}, but Terrace {why}", class.value));
        }
    }
    limits(translation);
    logins(translation);
    client_encryption(translation);
}

fn limits(translation: &mut Translation) {
    for key in translation.keys().into_iter().filter(|key| super::keys::check(key).is_ok() && !key.contains('.')) {
        let is_guardrail = key.ends_with("_fail_threshold") || key.ends_with("_disallowed");
        let default = LIMITS.iter().find(|limit| limit.0 == key).map(|limit| limit.1).or(is_guardrail.then_some("-1"));
        if !has_counterpart(&key) && default.is_some_and(|default| translation.list(&key) != [default]) {
            translation.stop(&key, "is set, but Terrace has no such guardrail");
        }
    }
    if let Some(Entry { key, value }) = translation.get("native_transport_idle_timeout")
        && duration(&value).is_none_or(|timeout| !timeout.is_zero())
    {
        translation.stop(&key, "is set, but Terrace closes no connection for being idle");
    }
}

fn logins(translation: &mut Translation) {
    let is_decided = translation.given("auth.enabled").is_some();
    let class = translation.class("authenticator").inspect(|class| translation.mark_used(&class.key));
    let class = class.filter(|class| class.value != "AllowAllAuthenticator");
    match &class {
        Some(Entry { key, value }) if PASSWORD_AUTHENTICATORS.contains(&value.as_str()) => {
            translation.set("auth.enabled", "true", key)
        }
        Some(Entry { key, value }) if !is_decided => {
            translation.stop(key, format!("is {value:?}, which Terrace does not have; set auth.enabled"));
        }
        _ => {}
    }
    // With logins on, permissions are always checked.
    if let Some(Entry { key, .. }) =
        translation.class("authorizer").filter(|class| class.value == "CassandraAuthorizer")
    {
        translation.mark_used(&key);
        if class.is_none() && !is_decided {
            translation
                .stop(&key, "checks permissions, which needs logins; set authenticator to PasswordAuthenticator");
        }
    }
}

fn client_encryption(translation: &mut Translation) {
    let key = |name: &str| format!("client_encryption_options.{name}");
    if translation.flag(&key("enabled")) != Some(true) {
        return;
    }
    for (name, needed) in [("enabled", "tls.cert"), ("require_client_auth", "tls.client_ca")] {
        if translation.flag(&key(name)) == Some(true) && translation.given(needed).is_none() {
            translation
                .stop(&key(name), format!("is on, and Terrace needs PEM files for that, not keystores; set {needed}"));
        }
        translation.mark_used(&key(name));
    }
    if translation.flag(&key("require_endpoint_verification")) == Some(true) {
        translation.stop(
            &key("require_endpoint_verification"),
            "is on, but Terrace checks no address in a client's certificate",
        );
    }
    if !translation.list(&key("cipher_suites")).is_empty() {
        translation.stop(&key("cipher_suites"), "is set, but Terrace always offers ECDHE with AES-GCM and ChaCha20");
    }
    let protocols = [key("accepted_protocols"), key("protocol")];
    let named: Vec<_> = protocols.iter().flat_map(|key| translation.list(key)).cloned().collect();
    if !named.is_empty() && named.iter().all(|protocol| protocol == "TLSv1.3") {
        for key in protocols.iter().filter(|key| !translation.list(key).is_empty()).collect::<Vec<_>>() {
            translation.stop(key, "allows only TLS 1.3, but Terrace accepts 1.2 too");
        }
    }
}
