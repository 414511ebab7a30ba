//! Fuzz targets for everything that reads bytes from a client or a file.
//!
//! A target is a plain function that panics if its input makes the code break an invariant, and a function that makes
//! valid inputs to start from. libFuzzer calls them through `fuzz/run`, and `tests/seeded.rs` calls them in `cargo
//! test`.

mod cassandra;
mod files;
mod frames;
mod node;
mod paging;
mod statements;
mod values;

use std::path::Path;
use std::{fs, io};

use files::{
    CACHE_JOURNAL, CACHE_SEGMENT, CATALOGUE, COMMIT_LOG, EDITS, MANIFEST, MANIFEST_1, SSTABLE, SSTABLE_1, export,
    mutation,
};

/// A fuzz target: one kind of untrusted input.
#[derive(Clone, Copy)]
pub struct Target {
    /// The name by which `fuzz/run` selects it.
    pub name: &'static str,
    /// Tries an input, and says whether all of it was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Makes valid inputs. They are the same every time.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 17] = [
    Target { name: "cassandra", run: cassandra::run, seeds: cassandra::seeds },
    Target { name: "frames", run: frames::run, seeds: frames::seeds },
    Target { name: "statements", run: statements::run, seeds: statements::seeds },
    Target { name: "values", run: values::run_binary, seeds: values::binary_seeds },
    Target { name: "json", run: values::run_json, seeds: values::json_seeds },
    Target { name: "paging", run: paging::run, seeds: paging::seeds },
    Target { name: "mutation", run: mutation::run, seeds: mutation::seeds },
    Target { name: "manifest", run: |input| MANIFEST.run(input), seeds: || MANIFEST.seeds() },
    Target { name: "manifest_edits", run: |input| EDITS.run(input), seeds: || EDITS.seeds() },
    Target { name: "manifest_1", run: |input| MANIFEST_1.run(input), seeds: || MANIFEST_1.seeds() },
    Target { name: "commit_log", run: |input| COMMIT_LOG.run(input), seeds: || COMMIT_LOG.seeds() },
    Target { name: "catalogue", run: |input| CATALOGUE.run(input), seeds: || CATALOGUE.seeds() },
    Target { name: "sstable", run: |input| SSTABLE.run(input), seeds: || SSTABLE.seeds() },
    Target { name: "sstable_1", run: |input| SSTABLE_1.run(input), seeds: || SSTABLE_1.seeds() },
    Target { name: "export", run: export::run, seeds: export::seeds },
    Target { name: "cache_journal", run: |input| CACHE_JOURNAL.run(input), seeds: || CACHE_JOURNAL.seeds() },
    Target { name: "cache_segment", run: |input| CACHE_SEGMENT.run(input), seeds: || CACHE_SEGMENT.seeds() },
];

impl Target {
    /// The target of this name.
    pub fn named(name: &str) -> Result<Self, String> {
        let found = TARGETS.into_iter().find(|target| target.name == name);
        found.ok_or_else(|| format!("{name:?} is not one of {}", TARGETS.map(|target| target.name).join(", ")))
    }

    /// Writes each seed to a file in `corpus`.
    pub fn write_seeds(&self, corpus: &Path) -> io::Result<()> {
        let mut seeds = (self.seeds)().into_iter().enumerate();
        seeds.try_for_each(|(number, seed)| fs::write(corpus.join(format!("seed-{number}")), seed))
    }
}
