use md5::{Digest, Md5};

use super::Folding;

/// `l`, `n` and `a` stand for the three options.
fn folding(options: &str) -> Folding {
    let [lowercase, normalize, ascii] = ['l', 'n', 'a'].map(|option| options.contains(option));
    Folding { lowercase, normalize, ascii, ..Folding::default() }
}

/// The same texts as `Record.java` makes.
fn mixed(alphabet: &[char]) -> impl Iterator<Item = String> {
    let mut state = 1_u64;
    let mut below = move |n: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % n
    };
    std::iter::repeat_with(move || (0..below(9)).map(|_| alphabet[below(alphabet.len())]).collect())
}

/// After the alphabet of the mixed texts, each line has the options, a pattern, a count and the MD5 of what Cassandra
/// made of those texts. Each code point below the count stands in turn for the pattern's `_`.
#[test]
fn every_code_point_folds_as_in_cassandra_alone_and_among_others() {
    let number = |hex| u32::from_str_radix(hex, 16).unwrap();
    let mut lines = include_str!("answers.txt").lines();
    let alphabet: Vec<_> = lines.next().unwrap().split(' ').filter_map(|hex| char::from_u32(number(hex))).collect();
    let differs = |line: &&'static str| {
        let [options, pattern, count, expected] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let (folding, mut digest) = (folding(options), Md5::new());
        let add = |text: String| {
            digest.update(folding.apply(text.as_bytes()));
            digest.update("\n");
        };
        let around = |c: char| pattern.replace('_', c.encode_utf8(&mut [0; 4]));
        match pattern {
            "mixed" => mixed(&alphabet).take(number(count) as usize).for_each(add),
            _ => (0..number(count)).filter_map(char::from_u32).map(around).for_each(add),
        }
        hex::encode(digest.finalize()) != expected
    };
    assert_eq!(lines.filter(differs).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_sigma_is_decided_across_a_word_of_any_length() {
    let skipped = "\u{200D}".repeat(100_000);
    let text = format!("{}-{skipped}Σ{skipped}", "Σ".repeat(100_000));
    let expected = format!("{}-{skipped}ς{skipped}", "σ".repeat(100_000));
    assert!(folding("lna").apply(text.as_bytes()) == expected.as_bytes());
}
