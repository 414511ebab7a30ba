//! Finding damage before a query does, and telling whether two copies have the same rows.

use terrace_storage::*;

use crate::rig::{ALL_TOKENS, Rig, TABLE, noise, uncached};

const PERIOD: Seconds = 1000;

/// Many small files. Every seventh row is deleted.
fn filled(keys: impl Iterator<Item = u32>, flush_every: u32) -> Rig {
    let rig = Rig::new(Options { block_size: 200, ..uncached() });
    rig.set_compaction(|options| options.sstable_size = Some(1_500));
    for key in keys {
        rig.put(key, &noise(key, 100), 5);
        (key % 7 == 0).then(|| rig.delete(key, 6));
        (key % flush_every == 0).then(|| rig.flush());
    }
    rig
}

fn digest(rig: &Rig) -> Vec<(TableId, u128)> {
    rig.db.digests(&[TABLE], ALL_TOKENS, 0, || ()).expect("the files are sound")
}

#[test]
fn damage_to_any_file_is_found_within_a_period_or_on_request() {
    let sound = filled(0..60, 100);
    sound.compact();
    assert!(sound.db.scrub(&[TABLE], ALL_TOKENS).unwrap().is_empty());
    for (number, path) in sound.files("sst").iter().enumerate() {
        let rig = sound.reopen(|fs| fs.tamper(path, |bytes| bytes[40] ^= 1)).unwrap();
        if number % 2 == 0 {
            assert_eq!(rig.db.scrub(&[TABLE], ALL_TOKENS).unwrap().len(), 1);
        } else {
            rig.db.set_scrub_period(PERIOD);
            for _ in 0..=10 {
                rig.settle();
                rig.clock.advance(PERIOD / 10);
            }
        }
        let [(TABLE, tokens)] = &rig.db.damaged_ranges()[..] else { panic!("{:?}", rig.db.damaged_ranges()) };
        let unreadable: Vec<_> = (0..60_u32).filter(|&key| rig.try_get(key).is_err()).collect();
        assert!(!unreadable.is_empty() && unreadable.iter().all(|key| tokens.contains(&Token::of(&key.to_be_bytes()))));
    }
}

#[test]
fn a_digest_depends_on_the_live_rows_and_not_on_their_files() {
    let (rig, other) = (filled(0..60, 100), filled((0..60).rev(), 9));
    let expected = digest(&rig);
    assert_eq!((expected.len(), digest(&other)), (1, expected.clone()));
    other.compact();
    assert_eq!(digest(&other), expected);
    assert_eq!(digest(&filled((0..60).filter(|key| key % 7 != 0), 100)), expected);

    let changes: [fn(&Rig); 4] = [
        |it| it.put(1, &noise(1, 100), 6),
        |it| it.put(1, &[255; 100], 5),
        |it| it.delete(1, 6),
        |it| it.put(60, b"", 5),
    ];
    for change in changes {
        let changed = filled(0..60, 100);
        change(&changed);
        assert_ne!(digest(&changed), expected);
    }
}
