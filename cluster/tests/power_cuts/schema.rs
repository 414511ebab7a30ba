//! Changes to the schema: what each costs the nodes, and that all of them keep it.

use std::sync::Arc;

use terrace_cql::Consistency::{All, Quorum};
use terrace_storage::{Change, Command, CompactionOptions, Namespace};

use crate::node::{Node, eventually, start};

const LEVELED: &str = "compaction = {'class': 'LeveledCompactionStrategy'}";

fn run(node: &Node, statement: &str) {
    eventually(|| node.run(Quorum, statement));
}

fn compaction_entries(node: &Node) -> Vec<(String, Vec<u8>)> {
    node.database().metadata().into_iter().filter(|(key, _)| key.starts_with("compaction/")).collect()
}

fn wait_for_same_schema(node: &Node, other: &Node) {
    let same =
        || node.schema().keyspaces == other.schema().keyspaces && node.schema().version == other.schema().version;
    eventually(|| same().then_some(()).ok_or("the schemas differ"));
    assert_eq!(compaction_entries(node), compaction_entries(other));
}

#[test]
fn a_change_to_one_table_logs_and_reloads_no_other() {
    let nodes: [Node; 2] = start();
    let logged = || nodes[1].database().log_segments().iter().map(|segment| segment.bytes).sum::<u64>();
    let [few, many] = [0..1, 1..300].map(|tables| {
        tables.for_each(|n| run(&nodes[0], &format!("CREATE TABLE IF NOT EXISTS ks.t{n} (k int PRIMARY KEY)")));
        let table = || nodes[1].schema().keyspaces["ks"].tables["t"].clone();
        // An election or a repeated statement logs more, so the least of a few rounds counts.
        let round = |_| {
            let (before, bytes) = (table(), logged());
            run(&nodes[0], "CREATE TABLE IF NOT EXISTS ks.one (k int PRIMARY KEY)");
            run(&nodes[1], &format!("ALTER TABLE ks.one WITH {LEVELED}"));
            run(&nodes[0], "DROP TABLE IF EXISTS ks.one");
            wait_for_same_schema(&nodes[0], &nodes[1]);
            assert!(Arc::ptr_eq(&before, &table()));
            logged() - bytes
        };
        (0..3).map(round).min().unwrap()
    });
    println!("{few} {many}");
    assert!(few > 0 && many < few + 200, "{few} bytes and then {many}");
}

#[test]
fn the_schema_and_its_layout_survive_a_power_cut_and_reach_a_new_node() {
    let mut nodes: [Node; 2] = start();
    for statement in [
        "CREATE TYPE IF NOT EXISTS ks.u (f int)",
        &format!("CREATE TABLE IF NOT EXISTS ks.a (k int PRIMARY KEY, v int, w frozen<u>) WITH {LEVELED}"),
        "CREATE INDEX IF NOT EXISTS ON ks.a (v)",
        "ALTER TYPE ks.u ADD IF NOT EXISTS g int",
        "CREATE KEYSPACE IF NOT EXISTS gone WITH replication = {'class': 'SimpleStrategy'}",
        &format!("CREATE TABLE IF NOT EXISTS gone.b (k int PRIMARY KEY) WITH {LEVELED}"),
        "DROP KEYSPACE IF EXISTS gone",
        "CREATE TABLE IF NOT EXISTS ks.c (k int PRIMARY KEY)",
        "INSERT INTO ks.c (k) VALUES (1)",
        "DROP TABLE IF EXISTS ks.c",
        "INSERT INTO ks.t (k) VALUES (1)",
    ] {
        run(&nodes[0], statement);
        wait_for_same_schema(&nodes[0], &nodes[1]);
    }
    let (entries, tables) = (compaction_entries(&nodes[0]), &nodes[0].schema().keyspaces["ks"].tables.clone());
    let keys = Vec::from_iter(tables["a"].stored_ids().map(CompactionOptions::key));
    assert_eq!(Vec::from_iter(entries.iter().map(|(key, _)| key.clone())), keys);

    // An earlier release has stored no compaction options.
    for node in &mut nodes {
        let deletions = Command(keys.iter().cloned().map(Change::DeleteMetadata).collect());
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(node.database().command(deletions))
            .unwrap();
        node.cut_power(|| true);
    }
    nodes.iter_mut().for_each(Node::start);
    let new = nodes[1].start_next();
    for node in nodes.iter().chain([&new]) {
        eventually(|| (compaction_entries(node) == entries).then_some(()).ok_or("entries are missing"));
        wait_for_same_schema(&nodes[0], node);
        assert_eq!(eventually(|| node.keys(All)), [1].into());
        let is_known = |id| tables.values().any(|table| table.stored_ids().any(|known| known == id));
        let trees = node.database().tables();
        assert!(trees.iter().all(|tree| is_known(tree.without_namespace())), "{trees:?}");
        assert_eq!(trees.iter().filter(|tree| tree.namespace() == Namespace::NONE).count(), 2);
    }
}

#[test]
fn compaction_options_go_into_a_cluster_and_out_of_it() {
    let keyspace = "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy'}";
    let node = Node::found_after(&[keyspace, &format!("CREATE TABLE ks.a (k int PRIMARY KEY) WITH {LEVELED}")]);
    assert_eq!(compaction_entries(&node).len(), 1);
    run(&node, &format!("CREATE TABLE IF NOT EXISTS ks.b (k int PRIMARY KEY) WITH {LEVELED}"));
    let entries = compaction_entries(&node);
    assert_eq!(entries.len(), 2);
    let rest = node.into_standalone().metadata().into_iter().filter(|(key, _)| !key.starts_with("schema/"));
    assert_eq!(Vec::from_iter(rest), entries);
}
