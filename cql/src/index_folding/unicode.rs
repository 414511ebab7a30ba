//! Lower case and NFC as JDK 17 has them.
//!
//! The JDK differs from Rust in two ways. It knows Unicode 13, and leaves later characters alone; Unicode never changes
//! the case pairs or the normal forms of earlier ones, so a newer compiler changes no stored term. And it decides
//! whether a sigma is final by its own word boundaries.

use std::sync::LazyLock;

use unicode_normalization::UnicodeNormalization;

/// The part that a character plays in a word.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Unassigned,
    Letter {
        is_cased: bool,
    },
    Digit {
        is_cased: bool,
    },
    /// Belongs to the character before it.
    Mark {
        is_cased: bool,
    },
    /// Is skipped.
    Format,
    /// Joins two letters, as a hyphen does, or two digits, as a comma does.
    Joiner {
        letters: bool,
        digits: bool,
    },
    /// Ends a run of letters, which digits may still follow.
    Danda,
    Other,
}

/// The first code point of each run of one class, in order. The file has them as `HEX:LETTER`.
static CLASSES: LazyLock<Vec<(u32, Class)>> = LazyLock::new(|| {
    let run = |run: &str| {
        let (first, letter) = run.split_once(':')?;
        let class = match letter {
            "u" => Class::Unassigned,
            "l" | "L" => Class::Letter { is_cased: letter == "L" },
            "n" | "N" => Class::Digit { is_cased: letter == "N" },
            "m" | "M" => Class::Mark { is_cased: letter == "M" },
            "f" => Class::Format,
            "w" | "d" | "b" => Class::Joiner { letters: letter != "d", digits: letter != "w" },
            "e" => Class::Danda,
            _ => Class::Other,
        };
        Some((u32::from_str_radix(first, 16).ok()?, class))
    };
    include_str!("classes.txt").split_whitespace().filter_map(run).collect()
});

impl Class {
    fn of(c: char) -> Self {
        CLASSES[CLASSES.partition_point(|run| run.0 <= u32::from(c)) - 1].1
    }

    fn is_cased(self) -> bool {
        matches!(self, Self::Letter { is_cased: true } | Self::Digit { is_cased: true } | Self::Mark { is_cased: true })
    }
}

/// NFC. Nothing composes with an unassigned character, or moves past one.
pub fn normalize(text: &str) -> String {
    let mut normal = String::with_capacity(text.len());
    let mut start = 0;
    for (at, unassigned) in text.match_indices(|c| Class::of(c) == Class::Unassigned) {
        normal.extend(text[start..at].nfc());
        normal.push_str(unassigned);
        start = at + unassigned.len();
    }
    normal.extend(text[start..].nfc());
    normal
}

/// A capital sigma becomes the final one if it is the last cased character of its word, and not the first.
pub fn lowercase(text: &str) -> String {
    let mut lower = String::with_capacity(text.len());
    let (mut words, mut word_has_cased) = (Words::default(), false);
    // Where `lower` has a final sigma that a further cased character of the word would make an ordinary one.
    let mut final_sigma = None;
    for (at, c) in text.char_indices() {
        let class = Class::of(c);
        if words.starts_at(class, &text[at + c.len_utf8()..]) {
            (word_has_cased, final_sigma) = (false, None);
        }
        if class.is_cased()
            && let Some(sigma) = final_sigma.take()
        {
            lower.replace_range(sigma..sigma + 'ς'.len_utf8(), "σ");
        }
        if c == 'Σ' && word_has_cased {
            final_sigma = Some(lower.len());
            lower.push('ς');
        } else if class != Class::Unassigned {
            lower.extend(c.to_lowercase());
        } else {
            lower.push(c);
        }
        word_has_cased |= class.is_cased();
        // Java finds the end of a word after each surrogate pair, except at the start of the text.
        if c.len_utf16() == 2 && at > 0 {
            (word_has_cased, final_sigma) = (false, None);
        }
    }
    lower
}

/// Finds where words start, from what the last character allows to follow.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Words {
    #[default]
    Outside,
    AfterLetter,
    AfterDigit,
    AfterJoiner,
    AfterDanda,
}

impl Words {
    /// Takes the next character, which `rest` follows, and says whether it is outside the word so far.
    fn starts_at(&mut self, class: Class, rest: &str) -> bool {
        let next = || rest.chars().map(Class::of).find(|&class| class != Class::Format);
        let (state, starts) = match (*self, class) {
            (_, Class::Format) | (Self::AfterLetter | Self::AfterDigit, Class::Mark { .. }) => (*self, false),
            (state, Class::Letter { .. }) => (Self::AfterLetter, matches!(state, Self::Outside | Self::AfterDanda)),
            (state, Class::Digit { .. }) => (Self::AfterDigit, state == Self::Outside),
            (Self::AfterLetter, Class::Joiner { letters: true, .. })
                if matches!(next(), Some(Class::Letter { .. })) =>
            {
                (Self::AfterJoiner, false)
            }
            (Self::AfterDigit, Class::Joiner { digits: true, .. }) if matches!(next(), Some(Class::Digit { .. })) => {
                (Self::AfterJoiner, false)
            }
            (Self::AfterLetter, Class::Danda) => (Self::AfterDanda, false),
            _ => (Self::Outside, true),
        };
        *self = state;
        starts
    }
}
