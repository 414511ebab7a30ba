//! What writers see when the work of a background thread fails.

use std::thread;
use std::time::{Duration, Instant};

use terrace_storage::*;

use crate::rig::{Rig, noise, options};

/// Several memtables' worth.
const ROWS: u32 = 1_000;

fn with_threads() -> Rig {
    Rig::new(Options { background: true, memtable_size: 256 << 10, ssd_cache_size: 0, ..options() })
}

/// Writes rows until one is refused, and gives its key and the error.
fn write_until_refused(rig: &Rig) -> (u32, Error) {
    let refusal = |key| rig.try_put(key, &noise(key, 2_000), 1).err().map(|error| (key, error));
    (0..100 * ROWS).find_map(refusal).expect("a write is refused")
}

fn panic_on_thread(fs: &MemoryFs, name: &'static str) {
    fs.interrupt(0, move |fs| match thread::current().name() == Some(name) {
        true => panic!("injected"),
        false => panic_on_thread(fs, name),
    });
}

#[test]
fn a_flush_that_found_the_disk_full_refuses_no_write_once_there_is_room() {
    let rig = with_threads();
    (0..30).for_each(|key| rig.put(key, &noise(key, 2_000), 1));
    rig.fs.fill(0);
    let deadline = Instant::now() + Duration::from_secs(60);
    while rig.count("background_errors") == 0 {
        assert!(Instant::now() < deadline, "no flush has failed");
        thread::sleep(Duration::from_millis(5));
    }
    rig.fs.limit("", usize::MAX);
    (30..ROWS).for_each(|key| rig.put(key, &noise(key, 2_000), 1));
    assert!((0..ROWS).all(|key| rig.get(key) == Some(noise(key, 2_000))));
}

#[test]
fn a_panic_in_a_thread_stops_writes_and_loses_none() {
    for name in ["commit", "flush", "compact"] {
        let rig = with_threads();
        panic_on_thread(&rig.fs, name);
        let (rows, error) = write_until_refused(&rig);
        assert!(matches!(&error, Error::Stopped(cause) if cause.contains("panicked")), "{name}: {error}");
        for rig in [&rig, &rig.reopen(|_| ()).unwrap()] {
            assert!((0..rows).all(|key| rig.get(key) == Some(noise(key, 2_000))), "{name}");
        }
    }
}
