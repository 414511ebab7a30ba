//! The `compaction` option of a table, as storage is told of it.

use terrace_storage::{Change, Command, CompactionOptions, LevelRule};

use crate::node::Node;

/// What is stored for each table and index.
fn stored(node: &Node) -> Vec<CompactionOptions> {
    let entry = |id| node.store.database.metadata_entry(&CompactionOptions::key(id));
    let options = |id| entry(id).map_or_else(Default::default, |json| serde_json::from_slice(&json).unwrap());
    node.engine.table_ids(None, None).unwrap().into_iter().map(options).collect()
}

fn entries(node: &Node) -> Vec<String> {
    node.store.database.metadata().into_keys().filter(|key| key.starts_with("compaction/")).collect()
}

#[tokio::test]
async fn each_strategy_becomes_the_options_of_the_table() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, v int)", "CREATE INDEX ON t (v)"]).await;
    assert!(entries(&node).is_empty());
    let (tiered, leveled) = (LevelRule::tiered, LevelRule::leveled);
    type Edit<'a> = &'a dyn Fn(&mut CompactionOptions);
    let cases: [(&str, &str, Edit<'_>); 12] = [
        ("SizeTiered", "'enabled': 'FALSE'", &|it| it.enabled = false),
        ("SizeTiered", "'min_threshold': 6, 'max_threshold': 9, 'bucket_low': 0.25, 'bucket_high': 2", &|it| {
            (it.levels, it.max_runs) = (vec![tiered(6, 8.0)], 9);
        }),
        ("SizeTiered", "'bucket_low': 0, 'tombstone_threshold': 'Infinity'", &|it| {
            (it.levels, it.tombstone_threshold) = (vec![tiered(4, u64::MAX as f64)], f64::MAX);
        }),
        ("SizeTiered", "'tombstone_compaction_interval': 99999999999, 'min_sstable_size': 500", &|it| {
            (it.tombstone_interval, it.min_run_size) = (Some(u32::MAX), 500);
        }),
        (
            "TimeWindow",
            "'min_threshold': 2, 'tombstone_threshold': 0.5, 'unchecked_tombstone_compaction': true",
            &|it| {
                (it.levels, it.tombstone_threshold, it.unchecked_tombstones) = (vec![tiered(2, 3.0)], 0.5, true);
            },
        ),
        ("Leveled", "'max_threshold': 8", &|it| (it.levels, it.max_runs) = (vec![leveled(10.0)], 8)),
        ("Leveled", "'fanout_size': 1, 'sstable_size_in_mb': 5", &|it| {
            (it.levels, it.sstable_size) = (vec![leveled(2.0)], Some(5 << 20));
        }),
        ("Unified", "'enabled': true", &|_| ()),
        ("Unified", "'scaling_parameters': 'T8, T2, N, L10, 3, -3, 0'", &|it| {
            let two = leveled(2.0);
            it.levels = vec![tiered(8, 7.0), two, two, leveled(10.0), tiered(5, 4.0), leveled(5.0), two];
        }),
        ("Unified", "'target_sstable_size': '2MB', 'flush_size_override': '3MiB'", &|it| {
            (it.sstable_size, it.min_run_size) = (Some(2_000_000), 3 << 20);
        }),
        ("Unified", "'max_sstables_to_compact': 0", &|it| it.max_runs = i32::MAX as usize),
        ("Unified", "'max_sstables_to_compact': 2", &|it| it.max_runs = 4),
    ];
    for (class, options, edit) in cases {
        node.run(&format!("ALTER TABLE t WITH compaction = {{'class': '{class}CompactionStrategy', {options}}}")).await;
        let mut expected = CompactionOptions::default();
        edit(&mut expected);
        assert_eq!(stored(&node), [expected], "{class}: {options}");
    }
    node.run("DROP INDEX t_v_idx").await;
    assert_eq!(entries(&node).len(), 1);
    node.run("DROP TABLE t").await;
    assert!(entries(&node).is_empty());
}

#[tokio::test]
async fn the_tables_of_an_earlier_release_get_their_options_at_the_start() {
    let table = "CREATE TABLE t (k int PRIMARY KEY, v int) WITH compaction = {'class': 'LeveledCompactionStrategy'}";
    let node = Node::with(&[table, "CREATE INDEX ON t (v)"]).await;
    node.settle().await;
    let expected = stored(&node);
    assert!(expected.iter().all(|options| options.levels == [LevelRule::leveled(10.0)]));
    let deletions = entries(&node).into_iter().map(Change::DeleteMetadata).collect();
    node.store.database.command(Command(deletions)).await.unwrap();

    let restarted = node.restart().await;
    assert_eq!(stored(&restarted), expected);
    assert_eq!(restarted.engine.schema().current().version, node.engine.schema().current().version);
    assert_eq!(restarted.restart().await.store.command_bytes.load(std::sync::atomic::Ordering::Relaxed), 0);
    restarted.run("DROP KEYSPACE ks").await;
    assert!(entries(&restarted).is_empty());
}
