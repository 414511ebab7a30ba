//! What goes to the SSD tier: thresholds on reads and on writes, and the write budget.

use terrace_storage::*;

use crate::cache::{ROWS, misses_in_a_pass, read_all, warmed};
use crate::rig::{Rig, noise, options};

fn with(preset: &str) -> Options {
    Options { admission: Admission::preset(preset).expect("it is a preset"), ..options() }
}

fn on_ssd(rig: &Rig) -> usize {
    rig.settle();
    rig.db.status().cache.ssd_entries
}

#[test]
fn a_read_threshold_of_two_keeps_out_rows_that_are_read_once() {
    let rig = warmed(with("long_tail"));
    assert!(on_ssd(&rig) < ROWS as usize / 50, "the sketch may overcount a few");
    read_all(&rig, 0);
    assert_eq!(on_ssd(&rig), ROWS as usize);
}

#[test]
fn a_hit_in_ram_counts_toward_the_threshold() {
    let rig = Rig::new(with("long_tail"));
    rig.put(1, b"value", 1);
    rig.flush();
    assert_eq!([(); 2].map(|()| rig.get(1).map(|_| on_ssd(&rig))), [Some(0), Some(1)]);
}

#[test]
fn a_write_threshold_admits_rows_at_the_flush_with_their_older_cells() {
    let rig = Rig::new(with("mixed"));
    rig.put(1, b"older, and the winner", 9);
    rig.flush();
    (0..2).for_each(|timestamp| [1, 2].into_iter().for_each(|key| rig.put(key, b"twice", timestamp)));
    rig.put(3, b"once", 1);
    rig.flush();
    assert_eq!(on_ssd(&rig), 2);
    assert_eq!((rig.get(1).unwrap(), rig.get(2).unwrap()), (b"older, and the winner".to_vec(), b"twice".to_vec()));
    assert_eq!(rig.count("row_cache_misses"), 0);
}

#[test]
fn thresholds_change_live_and_a_table_can_have_its_own() {
    let rig = warmed(Options { admission: Admission { read_threshold: 0, write_threshold: 0 }, ..options() });
    assert_eq!(on_ssd(&rig), 0);
    rig.db.set_admission(Admission::default());
    rig.configure(TableOptions { read_threshold: Some(0), ..TableOptions::default() });
    read_all(&rig, 0);
    assert_eq!(on_ssd(&rig), 0);
    rig.configure(TableOptions::default());
    read_all(&rig, 0);
    assert!(on_ssd(&rig) > ROWS as usize * 9 / 10);
}

#[test]
fn a_day_sees_no_more_writes_than_its_budget_and_most_of_it() {
    const BUDGET: u64 = 1_200_000;
    let rig =
        Rig::new(Options { ssd_daily_writes: Some(BUDGET), ram_cache_size: 0, ssd_cache_size: 512 << 10, ..options() });
    (0..ROWS).for_each(|key| rig.put(key, &noise(key, 500), 1));
    rig.flush();
    for hour in 0..24 {
        for n in 0..300 {
            rig.get((hour * 300 + n) % ROWS);
            rig.settle();
        }
        rig.clock.advance(3_600);
    }
    let written = rig.count("ssd_cache_written_bytes");
    assert!((BUDGET * 3 / 4..=BUDGET).contains(&written), "{written}");
    assert!(misses_in_a_pass(&rig, 0) < u64::from(ROWS));
}

/// The rows that are read often fit in the tier. If all rows were admitted, under two thirds of their reads would hit.
#[test]
fn a_full_tier_keeps_rows_that_are_read_often_among_many_that_are_read_once() {
    const HOT: u32 = 1_200;
    let rig = Rig::new(Options { ram_cache_size: 0, ssd_cache_size: 512 << 10, block_size: 512, ..options() });
    (0..HOT + 20_000).for_each(|key| rig.put(key, &noise(key, 200), 1));
    rig.flush();
    let (mut rng, mut hits) = (fastrand::Rng::with_seed(1), 0);
    for step in 0..20_000 {
        let before = rig.db.status().cache.reads.ssd_hits;
        [rng.u32(..HOT), HOT + step].into_iter().for_each(|key| assert_eq!(rig.get(key), Some(noise(key, 200))));
        hits += u32::from(step >= 15_000 && rig.db.status().cache.reads.ssd_hits > before);
        rig.settle();
    }
    assert!(hits > 4_000 && rig.count("ssd_cache_deferred") > 10_000, "{hits} of 5,000");
}
