//! Gives libFuzzer the target that `FUZZ_TARGET` names, after writing its seeds to `FUZZ_CORPUS`. See `fuzz/run`.

#![no_main]

use std::env::var;
use std::sync::LazyLock;

use terrace_fuzz::Target;

static TARGET: LazyLock<Target> =
    LazyLock::new(|| Target::named(&var("FUZZ_TARGET").unwrap_or_default()).unwrap_or_else(|error| panic!("{error}")));

libfuzzer_sys::fuzz_target!(
    init: {
        if let Ok(corpus) = var("FUZZ_CORPUS") {
            TARGET.write_seeds(corpus.as_ref()).expect("the corpus can be written");
        }
    },
    |input: &[u8]| { (TARGET.run)(input); }
);
