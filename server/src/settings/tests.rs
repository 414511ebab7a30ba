//! Tests of how settings are read, merged and reported.

use super::descriptions::DESCRIPTIONS;
use super::*;

pub fn load(file: Option<&Path>, environment: &[(&str, &str)], overrides: &[&str]) -> Result<Settings> {
    let environment = environment.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    let overrides: Vec<_> = overrides.iter().map(|&text| text.to_owned()).collect();
    Settings::from_layers(Layers::merge(file, environment, &overrides)?, 512 * MIB)
}

#[test]
fn defaults_follow_the_memory_and_the_data_directory() {
    let settings = load(None, &[], &["data_dir=/d", "auth.enabled=false"]).unwrap();
    assert_eq!(settings.listen.to_string(), "127.0.0.1:9042");
    assert_eq!((settings.storage.memtable_size, settings.storage.ram_cache_size), (64 * MIB, 32 * MIB));
    assert!(settings.storage.log_dir.starts_with("/d"));
}

#[test]
fn overrides_beat_variables_which_beat_the_file() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("a.toml", "rack = 'file'\ndatacenter = 'file'\n[cache]\nram_size = 0\nssd_size = '1GiB'"),
        ("a.yaml", "rack: file\ndatacenter: file\ncache: {ram_size: 0, ssd_size: 1GiB}\nmemtable:"),
    ] {
        let file = folder.path().join(name);
        std::fs::write(&file, text).unwrap();
        let environment = [("TERRACE_CACHE__SSD_SIZE", "1.5 MiB"), ("TERRACE_RACK", "variable"), ("HOME", "/")];
        let settings = load(Some(&file), &environment, &["rack=a=b"]).unwrap();
        assert_eq!((&*settings.node.datacenter, &*settings.node.rack), ("file", "a=b"));
        assert_eq!((settings.storage.ram_cache_size, settings.storage.ssd_cache_size), (0, 3 << 19));
    }
}

#[test]
fn a_mistake_is_refused_by_name() {
    for setting in [
        "cache.ramsize=1GiB",
        "cache=1",
        "cache.ram_size=big",
        "cache.ram_size=512",
        "cache.ram_size=-1MiB",
        "cache.admission=all",
        "cache.read_threshold=16",
        "memtable.size=0",
        "commitlog.sync=never",
        "commitlog.sync_period=0s",
        "listen=9042",
        "threads=0",
        "data_dir=",
        "data_dir",
        "auth.enabled=yes",
        "auth.hash_cost=31",
        "auth.reset_superuser=true",
        "auth.admin_token=secret",
        "auth.superuser_password=secret",
        "tls.cert=a.pem",
        "tls.client_ca=a.pem",
        "cluster.seeds=127.0.0.1:7000",
        "cluster.seeds=no-port",
        "cluster.listen=0.0.0.0:7000",
        "cluster.slices=0",
    ] {
        let message = format!("{:#}", load(None, &[], &[setting]).err().unwrap());
        assert!(message.contains(setting.split('=').next().unwrap()) && !message.contains("secret"), "{message}");
    }
}

#[test]
fn a_badly_written_secret_is_not_repeated() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("a.toml");
    std::fs::write(&file, "[auth]\nsuperuser_password = hunter2").unwrap();
    for (outcome, place) in [(load(Some(&file), &[], &[]), "line 2"), (load(None, &[], &["auth.x:hunter2"]), "auth.x")]
    {
        let message = format!("{:#}", outcome.err().unwrap());
        assert!(message.contains(place) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn only_a_variable_with_a_section_must_be_a_setting() {
    let notes = load(None, &[("TERRACE_PORT", "tcp://")], &[]).unwrap().effective.notes;
    assert!(notes.len() == 1 && notes[0].contains("TERRACE_PORT"), "{notes:?}");
    let message = load(None, &[("TERRACE_CACHE__SIZE", "1GiB")], &[]).err().unwrap().to_string();
    assert!(message.contains("TERRACE_CACHE__SIZE"), "{message}");
}

pub fn load_file(name: &str, contents: impl AsRef<[u8]>, overrides: &[&str]) -> Result<Settings> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), contents).unwrap();
    load(Some(&folder.path().join(name)), &[], overrides)
}

pub fn refusal(outcome: Result<Settings>) -> String {
    format!("{:#}", outcome.err().expect("the settings are refused"))
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let toml = "# Größe\nrack = 'é'\n[cache]\nram_size = '1GB'\nssd_size = '1 GiB'\n";
    let yaml = "# Größe\nrack: é\ncache:\n  ram_size: 1GB\n  ssd_size: 1 GiB\n";
    for (name, text) in [("a.toml", toml), ("a.YML", yaml), ("a.conf", toml), ("a.yaml.txt", yaml)] {
        let (windows, marked) = (text.replace('\n', "\r\n"), format!("\u{FEFF}{text}"));
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for contents in [
            utf16(&format!("\u{FEFF}{windows}"), u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            text.replace('\n', "\r").into(),
            windows.into(),
            marked.into(),
        ] {
            let Settings { node, storage, .. } = load_file(name, &contents, &[]).unwrap();
            assert_eq!((&*node.rack, storage.ram_cache_size, storage.ssd_cache_size), ("é", 1_000_000_000, 1 << 30));
        }
    }
    assert!(load_file("a.yaml", "# nothing yet\n", &[]).is_ok());
}

#[test]
fn a_fault_in_a_file_is_given_with_its_line() {
    for (name, contents, words) in [
        ("a.toml", &b"rack = 'a'\n# Gr\xF6\xDFe\n"[..], ["line 2", "UTF-8"]),
        ("a.toml", b"[commitlog]\ndir = 'a'\n[catalogue]\n# dir\ndir = ''", ["line 5", "catalogue.dir"]),
        ("a.toml", b"rack = 'a'\n[cache]\nram_size = 1GiB", ["line 3", "quot"]),
        ("a.toml", b"\nlisten = ['a', 'b']", ["line 2", "not a list"]),
        ("a.yaml", b"cache:\n  ssd_size: 1GiB\n  ram_sise: 1GiB", ["line 3", "did you mean cache.ram_size?"]),
        ("a.yaml", b"cache:\n  ssd_size: 1GiB\n ram_size: 1GiB", ["line 3", "a.yaml"]),
        ("cassandra.yaml", b"\nrow_cache_size: lots", ["row_cache_size in", "line 2"]),
    ] {
        let message = refusal(load_file(name, contents, &[]));
        assert!(words.iter().all(|word| message.contains(word)), "{message}");
    }
}

#[test]
fn a_mistyped_key_gets_a_suggestion_if_one_is_near() {
    for (typed, meant) in [
        ("datadir", "data_dir"),
        ("Listen", "listen"),
        ("ram_size", "cache.ram_size"),
        ("memtable_size", "memtable.size"),
        ("auth.enable", "auth.enabled"),
        ("commit_log.dir", "commitlog.dir"),
    ] {
        assert!(refusal(load(None, &[], &[&format!("{typed}=1")])).ends_with(&format!("mean {meant}?")), "{typed}");
    }
    assert!(!refusal(load(None, &[], &["colour=red"])).contains("mean"));
}

#[test]
fn the_effective_settings_load_again_and_hide_secrets() {
    let given =
        ["rack=a \"b\"\n", "threads=3", "datacenter=007", "auth.enabled=true", "auth.superuser_password=hunter2"];
    let text = load(None, &[], &given).unwrap().effective.to_string();
    assert!(text.contains("threads = 3  # from --set\n") && !text.contains("hunter2"), "{text}");
    assert!(DESCRIPTIONS.iter().all(|(key, about)| text.contains(&format!("# {about}\n")) && text.contains(key)));

    let again = load_file("a.toml", &text, &[]).unwrap();
    assert_eq!((&*again.node.rack, &*again.node.datacenter, again.threads), ("a \"b\"\n", "007", 3));
    assert_eq!(again.storage.memtable_size, 64 * MIB);
}

#[test]
fn the_manual_has_every_setting() {
    let manual = [
        include_str!("../../../docs/configuration.md"),
        include_str!("../../../docs/limits.md"),
        include_str!("../../../docs/security.md"),
        include_str!("../../../docs/cluster.md"),
        include_str!("../../../docs/backups.md"),
    ];
    for (key, _) in DESCRIPTIONS {
        assert!(manual.iter().any(|page| page.contains(&format!("`{key}`"))), "{key}");
    }
}

#[test]
fn yaml_has_its_switches_aliases_and_bounds() {
    let yaml = "rack: &name no\ndatacenter: *name\nsnapshot: {auto: Off}\nmemtable: {size: NULL}";
    let Settings { node, storage, .. } = load_file("a.yaml", yaml, &[]).unwrap();
    assert_eq!((&*node.rack, &*node.datacenter, storage.auto_snapshot), ("no", "no", false));

    let doubling: String = (0..40).map(|n| format!("a{}: &a{0} [*a{n}, *a{n}]\n", n + 1)).collect();
    for (yaml, words) in [
        ("rack: a\nrack: b".to_owned(), "rack is set again"),
        ("cache.ram_size: 0\ncache: {ram_size: 0}".into(), "set twice"),
        ("rack: a\n---\nthreads: 1".into(), "second document"),
        ("- rack: a".into(), "key: value"),
        (format!("a0: &a0 x\n{doubling}"), "too much"),
        (format!("a:\n  {}x", "- ".repeat(100_000)), "too deeply"),
    ] {
        assert!(refusal(load_file("a.yaml", yaml, &[])).contains(words), "{words}");
    }
}
