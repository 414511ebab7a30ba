//! Predictions of one run against real runs at the sizes predicted.

use terrace_storage::*;

use crate::rig::{Rig, noise, options};

const ROWS: u32 = 6_000;

/// Skewed reads with some writes, the same each time.
fn run(ram_cache_size: u64, ssd_cache_size: u64) -> Forecast {
    let rig =
        Rig::new(Options { ram_cache_size: ram_cache_size as usize, ssd_cache_size, block_size: 512, ..options() });
    (0..ROWS).for_each(|key| rig.put(key, &noise(key, 200), 1));
    rig.flush();
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 2..20_000 {
        let key = (rng.f64().powi(3) * f64::from(ROWS)) as u32;
        if step % 10 == 0 {
            rig.put(key, &noise(key, 200), step)
        } else {
            drop(rig.get(key))
        }
        if step % 2_000 == 0 {
            rig.flush();
        }
        rig.settle();
    }
    rig.db.status().cache.forecast
}

#[test]
fn predictions_are_within_two_points_of_real_runs() {
    let (ram, ssd) = (128 << 10, 512 << 10);
    let predictions = run(ram, ssd).predictions;
    assert_eq!(predictions.len(), 10);
    for prediction in predictions.iter().filter(|prediction| [0.25, 1.0, 4.0].contains(&prediction.scale)) {
        let real = match prediction.tier {
            Tier::Ram if prediction.scale == 1.0 => continue,
            Tier::Ram => run(prediction.size, ssd),
            Tier::Ssd => run(ram, prediction.size),
        };
        let (predicted, measured) = (prediction.recent.hit_ratio(), real.measured.hit_ratio());
        assert!((predicted - measured).abs() < 0.02, "{prediction:?} against {measured}");
    }
}

#[test]
fn a_loop_larger_than_the_cache_shows_as_thrashing() {
    let thrashing = |ssd_cache_size| {
        let rig = crate::cache::warmed(Options { ssd_cache_size, ..options() });
        (0..2).for_each(|_| crate::cache::read_all(&rig, 0));
        rig.db.status().cache.forecast.thrashing
    };
    assert!(thrashing(512 << 10) > 0.7);
    assert_eq!(thrashing(4 << 20), 0.0);
}
