//! Data of format version 1. The first release wrote `tests/fixtures/1` from the `recipe`, with blocks of 32 bytes, so
//! that its largest file has several index pages. It was then cut off, so its log has writes.

mod recipe;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use pollster::block_on;
use terrace_storage::*;

use crate::model::{Edit, expected, observed};
use crate::rig::{ALL_TOKENS, Rig, TABLE, options, whole};
use recipe::{STAGES, TABLES};

/// The fixture's files.
#[expect(clippy::disallowed_methods, reason = "the fixture is copied into the file system that the test uses")]
pub fn files() -> MemoryFs {
    let (fs, root) = (MemoryFs::default(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/1"));
    let mut paths = vec![root.clone()];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(std::fs::read_dir(path).expect("it is there").map(|entry| entry.expect("it is there").path()));
        } else {
            let name = Path::new("data").join(path.strip_prefix(&root).expect("it is inside"));
            let file = fs.create(&name, Access::Buffered).expect("nothing fails yet");
            file.write_at(&std::fs::read(path).expect("it is there"), 0).expect("nothing fails yet");
        }
    }
    fs.power_cut(|| true)
}

/// The edits of each partition in so many stages.
pub fn model(stages: u64) -> BTreeMap<(TableId, PartitionKey), Vec<Edit>> {
    let mut model = BTreeMap::<_, Vec<_>>::new();
    for (table, key, edit) in (0..stages).flat_map(recipe::edits) {
        model.entry((table, PartitionKey::new(&key.to_be_bytes()))).or_default().push(edit);
    }
    model
}

pub fn full_model() -> BTreeMap<(TableId, PartitionKey), Vec<Edit>> {
    model(STAGES)
}

fn open(fs: MemoryFs) -> Rig {
    Rig::open(options(), fs, Arc::default()).expect("the data opens")
}

fn env(fs: &MemoryFs) -> Env {
    Env { fs: Arc::new(fs.clone()), ..Env::in_memory() }
}

/// How many partitions of these tables are not as the model has them.
fn wrong_partitions(rig: &Rig, stages: u64, tables: &[TableId]) -> usize {
    let is_wrong = |((table, key), edits): &((TableId, PartitionKey), Vec<Edit>)| {
        let (mut seen, mut rest) = (BTreeMap::new(), Some(Span::ALL.into()));
        while let Some(range) = rest {
            let read = Read { slice: RowSelection { range, ..RowSelection::default() }, ..whole(*table, key.bytes()) };
            let piece = block_on(rig.db.read(read)).expect("reads succeed");
            seen.extend(observed(piece.partition.view().rows(Span::ALL), 0));
            rest = piece.rest;
        }
        seen != expected(edits, 0)
    };
    model(stages).into_iter().filter(|((table, _), _)| tables.contains(table)).filter(is_wrong).count()
}

fn versions(rig: &Rig) -> Vec<u32> {
    let mut versions: Vec<_> = rig.db.sstables(TABLE).expect("it exists").iter().map(|file| file.version).collect();
    versions.sort_unstable();
    versions
}

#[test]
fn it_opens_whole_without_rewriting_a_file_and_is_converted_as_it_is_compacted() {
    let mut rig = open(files());
    assert_eq!((versions(&rig), rig.count("compaction_written_bytes")), (vec![1, 1, 1], 0));
    for (step, expected) in
        [(Rig::settle as fn(&Rig), &[1, 1, 1][..]), (Rig::flush, &[1, 1, 1, 2]), (Rig::settle, &[2])]
    {
        step(&rig);
        rig = rig.reopen(|_| ()).unwrap();
        assert_eq!((wrong_partitions(&rig, STAGES, &TABLES), &versions(&rig)[..]), (0, expected));
        assert!(verify(&rig.options, &env(&rig.fs.power_cut(|| false))).unwrap().damage.is_empty());
    }
}

#[test]
fn a_first_start_may_be_cut_short_at_any_call_or_find_the_disk_full() {
    for call in 0.. {
        let (cut, full, mut rng) = (files(), files(), fastrand::Rng::with_seed(call));
        cut.fail("", call, u64::MAX);
        let is_done = Rig::open(options(), cut.clone(), Arc::default()).is_ok();
        assert_eq!(wrong_partitions(&open(cut.power_cut(|| rng.bool())), STAGES, &TABLES[1..]), 0);
        full.fill(call);
        let rig = open(full);
        rig.fs.limit("", usize::MAX);
        rig.flush();
        assert_eq!(wrong_partitions(&rig.reopen(|_| ()).unwrap(), STAGES, &TABLES[..1]), 0);
        if is_done && call > 60 {
            break;
        }
    }
}

#[test]
fn its_snapshot_restores_and_its_files_can_be_exported() {
    let fs = files();
    assert!(
        restore(Path::new("data/snapshots/s"), &Options::new("new"), &env(&fs), &mut |_, _| ())
            .unwrap()
            .damage
            .is_empty()
    );
    let restored = Rig::open(Options { background: false, ..Options::new("new") }, fs, Arc::default()).unwrap();
    assert_eq!(wrong_partitions(&restored, STAGES - 1, &TABLES), 0);

    let (export, other) = (restored.db.export(TABLE, ALL_TOKENS).unwrap(), Rig::new(options()));
    other.db.ingest(TABLE, &export, ALL_TOKENS).unwrap();
    assert_eq!(
        (wrong_partitions(&other.reopen(|_| ()).unwrap(), STAGES - 1, &[TABLE]), versions(&other)),
        (0, vec![1, 1, 1])
    );
}

#[test]
fn damage_is_found_and_salvaged_both_before_and_after_its_first_start() {
    let (started, path) = (open(files()), open(files()).db.sstables(TABLE).unwrap().pop().unwrap().path);
    let size = started.size(&path);
    for (whole, at) in [files(), started.fs.clone()]
        .iter()
        .flat_map(|fs| (0..size).step_by(size / 12).chain([size - 20, size - 1]).map(move |at| (fs, at)))
    {
        let fs = whole.power_cut(|| true);
        fs.tamper(&path, |bytes| bytes[at] ^= 1);
        let report = salvage(&options(), &env(&fs)).unwrap();
        assert!(
            matches!(&report.damage[..], [Damage { problem: Error::Corrupt { path: named, .. }, .. }] if *named == path)
        );
        assert!(verify(&options(), &env(&fs)).unwrap().damage.is_empty());
        assert!(wrong_partitions(&open(fs), STAGES, &TABLES) <= report.damage[0].lost.len(), "{at} of {size}");
    }
}
