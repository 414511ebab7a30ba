//! Tests of the translation of `cassandra.yaml`.

use std::time::Duration;

use anyhow::Result;
use terrace_storage::SyncMode;

use super::keys;
use crate::settings::Settings;
use crate::settings::tests::{load, load_file, refusal};
use crate::settings::values::MIB;

const SECRET: &str = "cluster.secret=s";
const TLS: [&str; 2] = ["tls.cert=a.pem", "tls.key=b.pem"];

fn read(yaml: &str, overrides: &[&str]) -> Result<Settings> {
    load_file("cassandra.yaml", yaml, overrides)
}

/// Checks that the start stops at this key, and goes on with the setting that the message gives.
#[track_caller]
fn stops_at(key: &str, yaml: &str, overrides: &[&str]) -> String {
    let message = refusal(read(yaml, overrides));
    assert!(
        message.lines().any(|line| line.starts_with(&format!("{key} (from ")) && line.contains(", line ")),
        "{message}"
    );
    let setting = message.rsplit_once("--set ").unwrap().1.trim_matches('\'');
    let notes = read(yaml, &[overrides, &[setting]].concat()).unwrap().effective.notes;
    assert!(
        notes.iter().any(|note| note.starts_with("cassandra.ignore leaves out") && note.contains(key)),
        "{notes:?}"
    );
    message
}

fn seeds(list: &str, more: &str) -> String {
    let class = "org.apache.cassandra.locator.SimpleSeedProvider";
    format!("seed_provider:\n  - class_name: {class}\n    parameters:\n      - seeds: '{list}'\n{more}")
}

#[test]
fn a_cassandra_yaml_applies_where_it_can_and_the_rest_is_listed() {
    let yaml = "
        cluster_name: 'Test Cluster'
        num_tokens: 16
        seed_provider:
          - class_name: org.apache.cassandra.locator.SimpleSeedProvider
            parameters: [{seeds: '127.0.0.1:7000'}]
        data_file_directories: [/one, /two]
        commitlog_directory: /log
        commitlog_sync: periodic
        commitlog_sync_period_in_ms: 2500
        rpc_address: '::1'
        native_transport_port: 9142
        authenticator: {class_name: org.apache.cassandra.auth.PasswordAuthenticator}
        authorizer: CassandraAuthorizer
        memtable_allocation_type: offheap_objects
        memtable_heap_space: 1GiB
        memtable_offheap_space_in_mb: 512
        row_cache_size: 0MiB
        key_cache_size:
        read_request_timeout: 5000ms
        range_request_timeout: 12s
        auto_snapshot_ttl: 30d
        memtable: {configurations: {default: {inherits: skiplist}}}
        cache: {ssd_size: 2GiB}
    ";
    let Settings { listen, node, storage, access, statement_limits, effective, .. } =
        load_file("node.yaml", yaml, &["commitlog.dir=/set"]).unwrap();
    assert_eq!((&*listen.to_string(), &*node.cluster_name), ("[::1]:9142", "Test Cluster"));
    assert_eq!((storage.data_dir, storage.log_dir), ("/one".into(), "/set".into()));
    assert_eq!(storage.sync, SyncMode::Periodic(Duration::from_millis(2500)));
    assert_eq!((storage.memtable_size, storage.ram_cache_size), (1536 * MIB, 32 * MIB));
    assert_eq!((storage.ssd_cache_size, storage.auto_snapshot_ttl), (2 << 30, Some(30 * 86_400)));
    assert_eq!((access.logins.is_some(), statement_limits.read_timeout), (true, Duration::from_secs(12)));
    let unused = "data_file_directories[1], memtable, num_tokens, row_cache_size, seed_provider";
    assert_eq!(effective.notes, [format!("these settings of Cassandra have no effect: {unused}")]);
}

#[test]
fn a_cassandra_yaml_never_loses_a_protection_quietly() {
    let tls = ["tls.cert=a.pem", "tls.key=b.pem"];
    for (yaml, overrides, needed) in [
        ("authenticator: com.example.Ldap", &[][..], "auth.enabled"),
        ("client_encryption_options: {enabled: true}", &[], "tls.cert"),
        ("client_encryption_options: {enabled: true, require_client_auth: true}", &tls, "tls.client_ca"),
        ("transparent_data_encryption_options: {enabled: true}", &[], "encrypt the disk"),
    ] {
        assert!(refusal(load_file("cassandra.yaml", yaml, overrides)).contains(needed), "{yaml}");
    }
    assert!(load_file("cassandra.yaml", "client_encryption_options: {enabled: true}", &tls).is_ok());
    assert!(load_file("cassandra.yaml", "client_encryption_options: {enabled: false}", &[]).is_ok());
}

#[test]
fn a_switch_reads_in_every_spelling_and_a_missing_value_is_the_default() {
    for (spellings, value) in [("no No NO off OFF n false False 'no'", false), ("yes Yes on ON y TRUE \"true\"", true)]
    {
        for it in spellings.split(' ') {
            let yaml = format!("auto_snapshot: {it}\ndrop_truncate_table_enabled: {it}\ndrop_keyspace_enabled: {it}");
            let Settings { storage, guardrails, .. } = read(&yaml, &[]).unwrap();
            assert_eq!([storage.auto_snapshot, guardrails.drop_truncate_table, guardrails.drop_keyspace], [value; 3]);
            for section in ["client_encryption", "transparent_data_encryption"] {
                assert_eq!(
                    read(&format!("{section}_options:\n  enabled: {it}"), &[]).is_err(),
                    value,
                    "{section}: {it}"
                );
            }
            let audit = read(&format!("audit_logging_options:\n  enabled: {it}"), &[]).unwrap().audit;
            assert_eq!(audit.filter.map(|filter| filter.categories.included.len()), value.then_some(0));
            assert_eq!(read(&format!("start_native_transport: {it}"), &[]).is_ok(), value);
        }
    }
    for nothing in ["", "~", "null", "Null", "''", "[]", "{}"] {
        let yaml: String =
            keys::all().filter(|key| !key.contains("authe")).map(|key| format!("{key}: {nothing}\n")).collect();
        assert!(read(&yaml, &[]).unwrap().storage.auto_snapshot, "{nothing}");
    }
    stops_at("audit_logging_options.enabled", "audit_logging_options: {enabled: maybe}", &[]);
    assert!(refusal(read("auto_snapshot: maybe", &[])).contains("auto_snapshot in"));
}

#[test]
fn sizes_and_times_apply_in_every_unit() {
    for (yaml, setting) in [
        ("memtable_offheap_space: 0MiB", "memtable.size = \"64MiB\""),
        ("memtable_offheap_space: 0MiB\nmemtable_allocation_type: offheap_buffers", "memtable.size = \"64MiB\""),
        ("memtable_heap_space: 1MiB\nmemtable_offheap_space: 2GiB", "memtable.size = \"1024KiB\""),
        (
            "memtable_heap_space_in_mb: 1\nmemtable_offheap_space_in_mb: 9\nmemtable_allocation_type: heap_buffers",
            "memtable.size = \"1024KiB\"",
        ),
        ("batch_size_fail_threshold: 640KiB", "limits.batch_fail_size = \"640KiB\""),
        ("batch_size_fail_threshold_in_kb: 1_000", "limits.batch_fail_size = \"1000KiB\""),
        ("tombstone_failure_threshold: 100_000", "guardrails.tombstone_failure_threshold = 100000"),
        ("compaction_large_partition_warning_threshold_mb: 7", "guardrails.partition_size_warn_threshold = \"7MiB\""),
        ("collection_size_fail_threshold: 2MiB", "guardrails.collection_size_fail_threshold = \"2MiB\""),
        (
            "audit_logging_options: {enabled: true, included_categories: 'DDL, dcl'}",
            "audit.included_categories = \"DDL, dcl\"",
        ),
        ("batch_size_warn_threshold: 9000B", "limits.batch_warn_size = \"9000B\""),
        ("unlogged_batch_across_partitions_warn_threshold: 7", "limits.unlogged_batch_warn_partitions = 7"),
        ("truncate_request_timeout: 2m", "limits.truncate_timeout = \"2m\""),
        ("truncate_request_timeout_in_ms: 90000", "limits.truncate_timeout = \"90000ms\""),
        ("write_request_timeout: 0ms", "limits.write_timeout = \"10ms\""),
        ("read_request_timeout: 7d", "limits.read_timeout = \"24h\""),
        ("native_transport_max_frame_size_in_mb: 1024", "limits.max_frame_size = \"256MiB\""),
        ("commitlog_sync: batch\ncommitlog_sync_period: 0ms", "commitlog.sync = \"group\""),
        ("row_cache_size: 0.5GiB", "cache.ram_size = \"0.5GiB\""),
        ("sstable: {selected_format: bti, block_size: 4KiB}", "sstable.block_size = \"4KiB\""),
        ("concurrent_compactors: 3", "compaction.threads = 3"),
        ("compaction_throughput: 64MiB/s", "compaction.throughput = \"64MiB\""),
        ("compaction_throughput_mb_per_sec: 16", "compaction.throughput = \"16MiB\""),
        ("concurrent_reads: 8\nconcurrent_reads: 9", "sstable.read_threads = 9"),
        ("a: &a {concurrent_reads: 8, auto_snapshot: no}\n<<: *a\nconcurrent_reads: 9\na:", "sstable.read_threads = 9"),
        ("a: &a {concurrent_reads: 8}\n<<: [*a, {concurrent_reads: 9}]\na:", "sstable.read_threads = 8"),
        ("authenticator: [{class_name: PasswordAuthenticator}]", "auth.enabled = true"),
    ] {
        // The name of the file does not give it away.
        let text = load_file("node.yml", yaml, &[]).unwrap().effective.to_string();
        assert!(text.lines().any(|line| line.starts_with(setting)), "{yaml}");
    }
    for yaml in ["memtable_heap_space: 2048", "write_request_timeout: 2000", "range_request_timeout: soon"] {
        assert!(refusal(read(yaml, &[])).contains(yaml.split(':').next().unwrap()), "{yaml}");
    }
    stops_at("write_request_timeout_in_ms", "write_request_timeout: 1s\nwrite_request_timeout_in_ms: 5", &[]);
}

#[test]
fn what_protects_and_cannot_act_stops_the_start_by_name() {
    for (key, asks, asks_nothing) in [
        ("start_native_transport", "false", "true"),
        ("cidr_authorizer", "{class_name: CassandraCIDRAuthorizer}", "{class_name: AllowAllCIDRAuthorizer}"),
        ("network_authorizer", "CassandraNetworkAuthorizer", "org.apache.cassandra.auth.AllowAllNetworkAuthorizer"),
        (
            "internode_authenticator",
            "[{class_name: MutualTlsInternodeAuthenticator}]",
            "AllowAllInternodeAuthenticator",
        ),
        ("authorizer", "com.example.AllowAllAuthorizer", "AllowAllAuthorizer"),
        ("authorizer", "CassandraAuthorizer", "AllowAllAuthorizer"),
        ("authenticator", "''", "AllowAllAuthenticator"),
        ("role_manager", "com.example.Ldap", "CassandraRoleManager"),
        ("partitioner", "ByteOrderedPartitioner", "org.apache.cassandra.dht.Murmur3Partitioner"),
        ("server_encryption_options.internode_encryption", "all", "none"),
        ("transparent_data_encryption_options.enabled", "on", "off"),
        ("incremental_backups", "true", "false"),
        ("cdc_enabled", "true", "false"),
        ("partition_denylist_enabled", "true", "false"),
        ("group_by_enabled", "false", "true"),
        ("minimum_replication_factor_fail_threshold", "3", "-1"),
        ("write_consistency_levels_disallowed", "[ANY, ONE]", "[]"),
        ("default_keyspace_rf", "3", "1"),
        ("native_transport_idle_timeout_in_ms", "60000", "0"),
        ("rpc_interface", "eth1", ""),
        ("system_info_encryption", "{enabled: true}", "{enabled: false}"),
    ] {
        let yaml = |value| format!("{}: {value}", key.replace('.', ":\n  "));
        stops_at(key, &yaml(asks), &[]);
        assert!(read(&yaml(asks_nothing), &[]).is_ok(), "{key}");
    }
    for (name, value) in [("accepted_protocols", "[TLSv1.3]"), ("cipher_suites", "[A, B]")] {
        let yaml = format!("client_encryption_options: {{enabled: true, {name}: {value}}}");
        stops_at(&format!("client_encryption_options.{name}"), &yaml, &TLS);
        assert!(read(&yaml.replace("true", "false"), &[]).is_ok());
    }
}

#[test]
fn all_stops_come_at_once_and_the_list_to_ignore_may_be_anywhere() {
    let yaml = "cdc_enabled: true\ntransparent_data_encryption_options: {enabled: true}\nincremental_backups: true\n";
    let message = refusal(read(yaml, &["cassandra.ignore=cdc_enabled"]));
    assert!(
        message
            .ends_with("cassandra.ignore=cdc_enabled,incremental_backups,transparent_data_encryption_options.enabled")
    );
    assert!(
        read(
            &format!(
                "{yaml}cassandra:\n  ignore: [cdc_enabled, transparent_data_encryption_options, incremental_backups]"
            ),
            &[]
        )
        .is_ok()
    );
    assert!(read(yaml, &["cassandra.ignore=cdc,transparent,incremental"]).is_err());
}

#[test]
fn a_near_miss_stops_the_start_and_an_unknown_key_is_listed() {
    for (yaml, typed, meant) in [
        ("authenticatr: PasswordAuthenticator", "authenticatr", "authenticator"),
        ("Authenticator: PasswordAuthenticator", "Authenticator", "authenticator"),
        ("authentication: PasswordAuthenticator", "authentication", "authenticator"),
        ("authenticator: {classname: PasswordAuthenticator}", "authenticator.classname", "authenticator.class_name"),
        ("auto snapshot: no", "auto snapshot", "auto_snapshot"),
        ("AUTO-SNAPSHOT: no", "AUTO-SNAPSHOT", "auto_snapshot"),
        ("drop_truncate_table: false", "drop_truncate_table", "drop_truncate_table_enabled"),
        ("client_encription_options: {enabled: true}", "client_encription_options", "client_encryption_options"),
        ("audit_logging_options: {enable: true}", "audit_logging_options.enable", "audit_logging_options.enabled"),
        ("internode_encryption: all", "internode_encryption", "encryption_options.internode_encryption"),
        ("key_cache_size:\n  authenticator: PasswordAuthenticator", "key_cache_size.authenticator", "authenticator"),
        (
            "seed_provider: [{parameters: [{seed: a}]}]",
            "seed_provider.parameters.seed",
            "seed_provider.parameters.seeds",
        ),
        ("auth_enabled: true", "auth_enabled", "auth.enabled"),
        ("Auth: {enabled: true}", "Auth", "auth"),
        ("cach: {ram_size: 0}", "cach", "cache"),
        ("datadir: /d", "datadir", "data_dir"),
    ] {
        assert!(stops_at(typed, yaml, &[]).contains(&format!("did you mean {meant}?")), "{yaml}");
    }
    assert!(refusal(read("auth: {enable: true}", &[])).contains("did you mean auth.enabled?"));
    assert!(refusal(load_file("a.yaml", "authenticatr: PasswordAuthenticator", &[])).contains("mean authenticator?"));
    stops_at("audit_logging_options", "audit_logging_options: true", &[]);
    stops_at("auto_snapshot", "auto_snapshot: {value: no}", &[]);
    let notes = read("colour: red\nsearch_options: {enabled: true}", &[]).unwrap().effective.notes;
    assert_eq!(notes, ["these keys are not known, and have no effect: colour, search_options"]);
}

#[test]
fn no_key_can_lose_a_letter_unnoticed() {
    for (n, key) in keys::all().enumerate() {
        let start = key.rfind('.').map_or(0, |dot| dot + 1);
        let mut typed = key.to_owned();
        typed.remove(start + n % (key.len() - start));
        assert!(keys::check(key).is_ok());
        assert!(!matches!(keys::check(&typed), Err(keys::Unknown::Far(_))), "{typed}");
    }
}

#[test]
fn a_node_that_is_its_only_seed_is_standalone_without_a_secret() {
    for (list, more) in [
        ("127.0.0.1:7000", "listen_address: localhost"),
        ("127.0.0.1", ""),
        ("127.0.0.1:7000", "listen_address: 192.0.2.1"),
        ("192.0.2.1, 192.0.2.1:7001,", "listen_address: 192.0.2.1\nstorage_port: 7001"),
        ("192.0.2.2", "listen_address: 192.0.2.1\nbroadcast_address: 192.0.2.2"),
        ("::1", "listen_address: '::1'"),
    ] {
        assert!(read(&seeds(list, more), &[]).unwrap().cluster.is_none(), "{list}");
    }
    let founder = read(&seeds("192.0.2.1", "listen_address: 192.0.2.1"), &[SECRET]).unwrap().cluster.unwrap();
    assert_eq!((founder.listen.to_string(), founder.seeds), ("192.0.2.1:7000".into(), vec![]));
    let stock = seeds("127.0.0.1:7000", "listen_address: localhost");
    assert!(read(&stock, &[SECRET, "cluster.listen=127.0.0.5:1"]).unwrap().cluster.unwrap().seeds.is_empty());
}

#[test]
fn other_seeds_make_a_cluster_or_stop_the_start() {
    let node = "listen_address: 192.0.2.9\nstorage_port: 7100\nbroadcast_rpc_address: 192.0.2.50\n\
                server_encryption_options: {internode_encryption: dc}";
    for (list, expected) in [
        ("192.0.2.1", &["192.0.2.1:7100"][..]),
        ("192.0.2.9:7000", &["192.0.2.9:7000"]),
        ("192.0.2.10, 192.0.2.9,192.0.2.2:7", &["192.0.2.2:7", "192.0.2.9:7100", "192.0.2.10:7100"]),
        ("2001:db8::1,[2001:db8::2]:7,[2001:db8::3]", &["[2001:db8::1]:7100", "[2001:db8::2]:7", "[2001:db8::3]:7100"]),
    ] {
        assert!(stops_at("seed_provider", &seeds(list, node), &[]).contains("cluster.secret"));
        let cluster = read(&seeds(list, node), &[SECRET]).unwrap().cluster.unwrap();
        assert_eq!(cluster.seeds, expected);
        assert_eq!((cluster.listen.to_string(), cluster.tls), ("192.0.2.9:7100".into(), true));
        assert_eq!(cluster.client_address, "192.0.2.50:9042".parse().ok());
    }
    let behind_nat = read(&seeds("192.0.2.1", &format!("{node}\nbroadcast_address: 192.0.2.8")), &[SECRET]).unwrap();
    assert_eq!(behind_nat.cluster_tuning.announce.as_deref(), Some("192.0.2.8:7100"));
    stops_at("seed_provider", "seed_provider: [{class_name: com.example.Seeds}]", &[]);
    assert!(refusal(read(&seeds("192.0.2.1", ""), &[SECRET])).contains("set cluster.listen"));
}

#[test]
fn the_snitch_gives_the_datacenter_and_the_rack() {
    let locate = |snitch: &str, name: &str, properties: &str, overrides: &[&str]| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("cassandra.yaml");
        std::fs::write(&path, format!("endpoint_snitch: {snitch}\nlisten_address: 192.0.2.9")).unwrap();
        std::fs::write(folder.path().join(format!("cassandra-{name}.properties")), properties).unwrap();
        let outcome = load(Some(&path), &[], overrides);
        outcome.map_or_else(|error| error.to_string(), |it| format!("{}/{}", it.node.datacenter, it.node.rack))
    };
    let (gossip, file) = ("GossipingPropertyFileSnitch", "org.apache.cassandra.locator.PropertyFileSnitch");
    for (snitch, name, properties, overrides, expected) in [
        (gossip, "rackdc", "# dc=old\ndc=east\nrack=r2\nprefer_local=true", &[][..], "east/r2"),
        (gossip, "rackdc", "\u{FEFF}dc = a\r\n! x\r\n dc : Z\\u00fcrich \r\nrack r\\\r\n  2\r\n", &[], "Zürich/r2"),
        (gossip, "rackdc", "dc=east\nrack=r2", &["rack=own"], "east/own"),
        (gossip, "rackdc", "dc=east", &[], "cassandra-rackdc.properties has no rack"),
        (gossip, "other", "", &[], "cannot read"),
        (gossip, "other", "", &["cassandra.ignore=endpoint_snitch"], "datacenter1/rack1"),
        ("SimpleSnitch", "rackdc", "dc=east\nrack=r2", &[], "datacenter1/rack1"),
        (file, "topology", "192.0.2.8=A:1\n192.0.2.9=B:2\nfe80\\:\\:1=C:3\ndefault=D:4", &[], "B/2"),
        (file, "topology", "192.0.2.9\\:7001=A:1\ndefault=D:4", &[], "D/4"),
        (file, "topology", "192.0.2.8=A:1", &[], "no default"),
        ("RackInferringSnitch", "other", "", &[], "0/2"),
        ("Ec2Snitch", "rackdc", "dc=east\nrack=r2", &[], "set datacenter and rack"),
        ("Ec2Snitch", "other", "", &["datacenter=d", "rack=r"], "d/r"),
    ] {
        let outcome = locate(snitch, name, properties, overrides);
        assert!(outcome.contains(expected), "{snitch}: {properties}: {outcome}");
    }
}
