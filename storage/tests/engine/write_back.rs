//! Fresh SSTables on the fast device.

use std::sync::Arc;

use terrace_storage::*;

use crate::rig::{Rig, TABLE, noise, options};

fn flushed(times: u32) -> Rig {
    let rig = Rig::new(Options { write_back_size: 100 << 10, ..options() });
    for key in 0..times {
        rig.put(key, &noise(key, 30 << 10), 1);
        rig.flush();
    }
    rig
}

/// How many SSTables lie on the fast device, and how many on the slow one.
fn placement(rig: &Rig) -> (usize, usize) {
    let fast = rig.files("sst").iter().filter(|path| path.starts_with("data/cache")).count();
    (fast, rig.files("sst").len() - fast)
}

#[test]
fn flushes_land_on_the_fast_device_until_its_share_is_used_and_compaction_moves_them() {
    let rig = flushed(4);
    assert_eq!(placement(&rig), (3, 1));
    rig.settle();
    assert_eq!((placement(&rig), rig.table().write_back_bytes), ((0, 1), 0));
}

#[test]
fn they_stay_readable_with_the_option_off_and_move_on_command() {
    let rig = Rig::open(options(), flushed(2).fs.power_cut(|| false), Arc::default()).unwrap();
    assert_eq!(placement(&rig), (2, 0));
    rig.db.destage(&[TABLE]).unwrap();
    assert_eq!(placement(&rig), (0, 1));
    let rig = rig.reopen(|fs| fs.fail("data/cache", 0, u64::MAX)).unwrap();
    assert_eq!(rig.get(1), Some(noise(1, 30 << 10)));
}

#[test]
fn a_reset_of_the_cache_spares_them_and_their_loss_stops_the_start() {
    let rig = flushed(1);
    rig.get(0);
    rig.fs.fail("data/cache", 0, 1);
    rig.clock.advance(1);
    (0..2).for_each(|_| rig.settle());
    assert_eq!(rig.count("ssd_cache_errors"), 1);
    assert_eq!(rig.reopen(|_| ()).unwrap().get(0), Some(noise(0, 30 << 10)));
    assert!(matches!(rig.reopen(|fs| fs.remove(&rig.files("sst")[0]).unwrap()), Err(Error::Corrupt { .. })));
}

#[test]
fn a_flush_that_the_fast_device_refuses_goes_to_the_slow_one() {
    let rig = flushed(0);
    rig.fs.limit("data/cache", 0);
    rig.put(1, b"value", 1);
    rig.flush();
    assert_eq!(placement(&rig), (0, 1));
}
