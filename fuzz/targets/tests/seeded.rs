//! Each target on its seeds, and on random changes to them. The changes are the same in every run.

#![cfg(test)]

use std::panic::catch_unwind;

use fastrand::Rng;
use terrace_fuzz::Target;

const EDGES: [&[u8]; 7] = [&[0], &[1], &[0x7F], &[0x80], &[0xFF], &[0xFF, 0xFF, 0xFF, 0x7F], &[0xFF; 9]];

/// Makes one to three changes, most of which keep the length.
fn change(seed: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut input = seed.to_vec();
    for _ in 0..random.usize(1..4) {
        let (at, from) = (random.usize(..=input.len()), random.usize(..seed.len()));
        let patch = match random.u8(..4) {
            0 => EDGES[random.usize(..EDGES.len())].to_vec(),
            1 => seed[from..].iter().copied().take(random.usize(..12)).collect(),
            _ => vec![input.get(at).unwrap_or(&0) ^ 1 << random.u8(..8)],
        };
        let replaced = if random.u8(..4) > 0 { patch.len() } else { random.usize(..4) };
        input.splice(at..input.len().min(at + replaced), patch);
    }
    input
}

/// A target that refused every changed input, as it would at a checksum, would test nothing.
fn check(name: &str, cases: usize) {
    let (target, mut random) = (Target::named(name).unwrap(), Rng::with_seed(1));
    let run = |input: &[u8]| {
        catch_unwind(|| (target.run)(input)).unwrap_or_else(|_| panic!("{name} fails on b\"{}\"", input.escape_ascii()))
    };
    let mut seeds = (target.seeds)();
    random.shuffle(&mut seeds);
    // The golden scripts hold invalid statements on purpose.
    assert!(name == "statements" || seeds.iter().all(|seed| run(seed)));
    let accepted = seeds.iter().cycle().take(cases).filter(|seed| run(&change(seed, &mut random))).count();
    assert!(accepted > 0, "{name} refused all {cases} inputs");
}

macro_rules! seeded {
    ($($name:ident: $cases:literal),*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), $cases);
        }
    )*};
}

seeded! {
    frames: 5000, statements: 100, values: 10_000, json: 10_000, paging: 2000, mutation: 150,
    manifest: 150, commit_log: 150, catalogue: 100, sstable: 300, cache_journal: 100, cache_segment: 100,
    manifest_edits: 150, manifest_1: 100, sstable_1: 150, export: 150, cassandra: 3000
}
