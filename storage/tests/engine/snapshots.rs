//! Snapshots hold one moment whole, whatever happens to the database meanwhile or afterwards.

use std::path::Path;
use std::sync::Arc;

use pollster::block_on;
use terrace_storage::*;

use crate::crashes::at_each_call;
use crate::rig::{Rig, TABLE, mutation, noise, options, whole};

const OTHER: TableId = TableId(2);
const BOTH: [TableId; 2] = [TABLE, OTHER];

/// Writes a key to both tables at once.
fn put(db: &Database, key: u32) {
    let mutation = mutation(&BOTH, &key.to_be_bytes(), Cell::new(ColumnId(key % 3), &noise(key, 300), 1, None));
    block_on(db.write(mutation)).expect("writes succeed");
}

/// Keys 0 to 5 are in both tables, half of them flushed.
fn filled(options: Options) -> Rig {
    let rig = Rig::new(options);
    rig.command(Change::PutTable(OTHER, TableOptions::default()));
    rig.command(Change::PutMetadata("schema".into(), vec![1]));
    (0..3).for_each(|key| put(&rig.db, key));
    rig.db.flush(&BOTH).expect("flushes succeed");
    (3..6).for_each(|key| put(&rig.db, key));
    rig
}

fn restore_into(fs: &MemoryFs, clock: Arc<dyn Clock>, name: &str, to: &str) -> Result<Report> {
    let env = Env { fs: Arc::new(fs.clone()), clock, seed: 7 };
    restore(&Path::new("data/snapshots").join(name), &Options::new(to), &env, &mut |_, _| ())
}

/// What a power cut leaves of the snapshot, with no other file of its database, as a new one.
fn restored(rig: &Rig, name: &str) -> Rig {
    let fs = rig.fs.power_cut(|| false);
    let others = fs.paths().into_iter().filter(|path| !path.starts_with(Path::new("data/snapshots").join(name)));
    others.for_each(|path| fs.remove(&path).expect("the file exists"));
    assert!(restore_into(&fs, rig.clock.clone(), name, "new").expect("it restores").damage.is_empty());
    let options = Options { background: false, ..Options::new("new") };
    Rig::open(options, fs.power_cut(|| false), rig.clock.clone()).expect("the new database opens")
}

/// The keys below 10 that a table has, each with its right value.
fn keys(rig: &Rig, table: TableId) -> Vec<u32> {
    let has = |key: &u32| {
        let piece = block_on(rig.db.read(whole(table, &key.to_be_bytes()))).expect("reads succeed");
        let cell = piece.partition.view().head().and_then(|row| row.live_cells(0).next());
        cell.inspect(|cell| assert_eq!((cell.column.0, cell.value), (key % 3, &*noise(*key, 300)))).is_some()
    };
    (0..10).filter(has).collect()
}

fn names(rig: &Rig) -> Vec<String> {
    rig.db.snapshots().into_iter().map(|snapshot| snapshot.name).collect()
}

#[test]
fn a_snapshot_outlives_its_tables_and_makes_a_database_that_works() {
    for write_back_size in [0, 1 << 20] {
        let rig = filled(Options { write_back_size, ..options() });
        let snapshot = rig.db.snapshot("s", &BOTH, None).unwrap();
        assert_eq!(snapshot.own_bytes, if write_back_size == 0 { 0 } else { snapshot.bytes });
        put(&rig.db, 6);
        BOTH.into_iter().for_each(|table| rig.command(Change::DropTable(table)));
        rig.settle();
        assert_eq!((rig.db.status().snapshot_bytes, rig.db.status().catalogue_entries), (snapshot.bytes, 0));

        let new = restored(&rig, "s");
        assert_eq!(new.db.metadata()["schema"], [1]);
        put(&new.db, 8);
        new.flush();
        new.compact();
        put(&new.db, 9);
        let new = new.reopen(|_| ()).unwrap();
        BOTH.into_iter().for_each(|table| assert_eq!(keys(&new, table), [0, 1, 2, 3, 4, 5, 8, 9]));
    }
}

#[test]
fn a_snapshot_of_one_table_has_the_others_empty() {
    let rig = filled(options());
    rig.db.snapshot("s", &[OTHER], None).unwrap();
    let new = restored(&rig, "s");
    assert_eq!((keys(&new, TABLE).len(), keys(&new, OTHER).len()), (0, 6));
}

#[test]
fn a_write_or_a_drop_at_any_call_is_in_a_snapshot_whole_or_not_at_all() {
    let mut outcomes = std::collections::BTreeSet::new();
    for call in 0.. {
        let rig = filled(Options { ssd_cache_size: 0, ..options() });
        let (db, (sender, receiver)) = (rig.db.clone(), std::sync::mpsc::channel());
        rig.fs.interrupt(call, move |_| {
            // On a thread, since the interrupted call may hold the log. Then it goes on once that call has.
            let (is_done, done) = std::sync::mpsc::channel::<()>();
            let meddler = std::thread::spawn(move || {
                put(&db, 6);
                let changes = vec![Change::TruncateTable(OTHER), Change::PutMetadata("schema".into(), vec![2])];
                block_on(db.command(Command(changes))).unwrap();
                drop(is_done);
            });
            let _ = done.recv_timeout(std::time::Duration::from_millis(50));
            sender.send(meddler).unwrap();
        });
        rig.db.snapshot("s", &BOTH, None).unwrap();
        // This calls off an interruption that has not come.
        rig.fs.limit("elsewhere", 0);
        let Ok(meddler) = receiver.try_recv() else { break };
        meddler.join().unwrap();
        let new = restored(&rig, "s");
        outcomes.insert((keys(&new, TABLE).len(), keys(&new, OTHER).len(), new.db.metadata()["schema"][0]));
    }
    assert!(outcomes.remove(&(6, 6, 1)));
    assert!(outcomes.iter().all(|outcome| [(7, 7, 1), (7, 0, 2)].contains(outcome)), "{outcomes:?}");
}

#[test]
fn a_crash_at_any_call_leaves_a_snapshot_whole_or_gone() {
    let work = |rig: &Rig| rig.db.snapshot("s", &BOTH, None).and_then(|_| rig.db.remove_snapshot("s"));
    let mut wholes = 0;
    at_each_call(
        || filled(Options { ssd_cache_size: 0, ..options() }),
        work,
        |after| {
            assert_eq!(keys(after, OTHER).len(), 6);
            if names(after).is_empty() {
                assert!(!after.fs.paths().iter().any(|path| path.starts_with("data/snapshots")));
            } else {
                assert_eq!(keys(&restored(after, "s"), OTHER).len(), 6);
                wholes += 1;
            }
        },
    );
    assert!(wholes > 0);
}

/// A full disk may have no room for the file that marks a snapshot as being removed.
#[test]
fn a_crash_in_a_removal_that_left_no_marker_lists_no_part_of_a_snapshot() {
    for call in 0.. {
        let rig = filled(Options { ssd_cache_size: 0, ..options() });
        rig.db.snapshot("s", &BOTH, None).unwrap();
        rig.fs.fail("", call, u64::MAX);
        let is_done = rig.db.remove_snapshot("s").is_ok();
        let fs = rig.fs.power_cut(|| true);
        fs.paths().iter().filter(|path| path.ends_with("UNFINISHED")).for_each(|path| fs.remove(path).unwrap());
        let after = rig.open_on(fs).unwrap();
        if !names(&after).is_empty() {
            assert_eq!(keys(&restored(&after, "s"), OTHER).len(), 6);
        }
        if is_done {
            return assert!(call > 0 && names(&after).is_empty());
        }
    }
}

#[test]
fn a_restore_that_is_cut_short_never_opens_as_part_of_the_data() {
    let rig = filled(options());
    rig.db.snapshot("s", &BOTH, None).unwrap();
    for call in 0.. {
        let fs = rig.fs.power_cut(|| true);
        fs.fail("new", call, u64::MAX);
        let (outcome, mut rng) = (restore_into(&fs, rig.clock.clone(), "s", "new"), fastrand::Rng::with_seed(call));
        let options = Options { background: false, ..Options::new("new") };
        match Rig::open(options, fs.power_cut(|| rng.bool()), rig.clock.clone()) {
            Ok(new) => assert!(new.db.tables().is_empty() && outcome.is_err() || keys(&new, OTHER).len() == 6),
            Err(error) => assert!(outcome.is_err() && error.to_string().contains("MANIFEST"), "{error}"),
        }
        if outcome.is_ok_and(|report| report.damage.is_empty()) {
            return;
        }
    }
}

#[test]
fn a_restore_overwrites_nothing_and_names_damage() {
    let rig = filled(options());
    rig.db.snapshot("s", &BOTH, None).unwrap();
    let copy = || rig.fs.power_cut(|| true);
    let refusal = |fs, name, to| restore_into(&fs, rig.clock.clone(), name, to).unwrap_err().to_string();
    assert!(refusal(copy(), "s", "data").contains("holds a database"));
    assert!(refusal(copy(), "other", "new").contains("is no snapshot"));

    for path in rig.fs.paths().into_iter().filter(|path| path.starts_with("data/snapshots")) {
        let (name, flipped, missing) = (path.file_name().unwrap().to_str().unwrap(), copy(), copy());
        flipped.tamper(&path, |bytes| bytes[30] ^= 1);
        let found =
            restore_into(&flipped, rig.clock.clone(), "s", "new").map(|report| report.damage[0].problem.clone());
        assert!(found.unwrap_or_else(|error| error).to_string().contains(name));
        missing.remove(&path).unwrap();
        assert!(refusal(missing, "s", "new").contains(name));
    }
}

#[test]
fn a_name_stays_inside_the_folder_and_is_used_once() {
    let rig = filled(options());
    rig.db.snapshot("2026-12-21_a.b", &BOTH, None).unwrap();
    let before = rig.fs.paths();
    for name in ["2026-12-21_a.b", "", "..", "../x", "/x", "a/b", ".x", "-x", "é", "a\n", &"x".repeat(201)] {
        assert!(matches!(rig.db.snapshot(name, &BOTH, None), Err(Error::Refused(_))), "{name}");
    }
    assert!(
        ["..", ".", "", "missing"].iter().all(|name| matches!(rig.db.remove_snapshot(name), Err(Error::Refused(_))))
    );
    assert_eq!(rig.fs.paths(), before);
}

#[test]
fn snapshots_expire_across_a_restart() {
    let rig = filled(Options { auto_snapshot: true, auto_snapshot_ttl: Some(100), ..options() });
    rig.db.snapshot("kept", &BOTH, None).unwrap();
    rig.db.snapshot("short", &BOTH, Some(10)).unwrap();
    (0..2).for_each(|_| drop(rig.db.auto_snapshot("dropped-a/b", &[OTHER]).unwrap()));
    rig.command(Change::TruncateTable(OTHER));
    assert_eq!(rig.db.auto_snapshot("empty", &[OTHER]).unwrap(), None);

    let rig = rig.reopen(|_| ()).unwrap();
    let after = |seconds| {
        rig.clock.advance(seconds);
        rig.settle();
        names(&rig)
    };
    assert_eq!(after(9), ["dropped-ab-0", "dropped-ab-1", "kept", "short"]);
    assert_eq!(after(1).len(), 3);
    assert_eq!(after(90), ["kept"]);
}
