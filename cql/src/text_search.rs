//! `LIKE`, and the analyzers of SASI indexes.
//!
//! An [`Analyzer`] cuts a text into tokens. A [`Pattern`] is cut in the same way, and matches a text if each of its tokens
//! matches one of the text's.

use std::borrow::Cow;

use rust_stemmers::{Algorithm, Stemmer};
use unicode_segmentation::UnicodeSegmentation;

use crate::schema::OptionMap;
use crate::{Result, ensure, misconfigured};

const ANALYZER_PACKAGE: &str = "org.apache.cassandra.index.sasi.analyzer.";
/// Cassandra leaves out longer words.
const MAX_WORD_CHARS: usize = 255;

/// The option `mode` of a SASI index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Prefix,
    Contains,
    Sparse,
}

impl Mode {
    pub fn of(options: &OptionMap) -> Result<Self> {
        match options.get("mode").map(|mode| mode.to_ascii_uppercase()).as_deref() {
            None | Some("PREFIX") => Ok(Self::Prefix),
            Some("CONTAINS") => Ok(Self::Contains),
            Some("SPARSE") => Ok(Self::Sparse),
            Some(other) => Err(misconfigured!("the mode of a SASI index is PREFIX, CONTAINS or SPARSE, not '{other}'")),
        }
    }
}

/// Turns a text into tokens. By default the text is its own only token.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Analyzer {
    tokenizer: Tokenizer,
    case: Option<Case>,
    stop_words: &'static [&'static str],
    stemmer: Option<Algorithm>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Tokenizer {
    #[default]
    Whole,
    /// By Unicode's rules for word boundaries.
    Words,
    Delimiter(char),
}

#[derive(Clone, Copy, Debug)]
enum Case {
    Lower,
    Upper,
}

impl Analyzer {
    /// Whether the options of a SASI index ask for an analyzer.
    pub fn is_named_in(options: &OptionMap) -> bool {
        options.get("analyzed").map_or(options.contains_key("analyzer_class"), |it| it.eq_ignore_ascii_case("true"))
    }

    /// The analyzer of a SASI index on text.
    pub fn of(options: &OptionMap) -> Result<Self> {
        let is_set = |name: &str| options.get(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let case = |lower, upper| is_set(lower).then_some(Case::Lower).or(is_set(upper).then_some(Case::Upper));
        let class = options.get("analyzer_class").map(|class| class.strip_prefix(ANALYZER_PACKAGE).unwrap_or(""));
        let analyzer = match class {
            Some("NoOpAnalyzer") => Self::default(),
            Some("NonTokenizingAnalyzer") => {
                let case = case("normalize_lowercase", "normalize_uppercase");
                let is_sensitive = options.contains_key("case_sensitive").then(|| is_set("case_sensitive"));
                let has_case =
                    ["normalize_lowercase", "normalize_uppercase"].iter().any(|it| options.contains_key(*it));
                if is_sensitive.is_some() && has_case {
                    return Err(misconfigured!("'case_sensitive' cannot be given together with 'normalize_...case'"));
                }
                Self { case: case.or((is_sensitive == Some(false)).then_some(Case::Lower)), ..Self::default() }
            }
            Some("StandardAnalyzer") | None => {
                let locale = options.get("tokenization_locale").map_or("en", String::as_str);
                let language = locale.get(..2).unwrap_or(locale).to_ascii_lowercase();
                let stop_words = stop_words::lookup(&language).filter(|_| is_set("tokenization_skip_stop_words"));
                Self {
                    tokenizer: Tokenizer::Words,
                    case: case("tokenization_normalize_lowercase", "tokenization_normalize_uppercase"),
                    stop_words: stop_words.unwrap_or_default(),
                    stemmer: stemmer_of(&language).filter(|_| is_set("tokenization_enable_stemming")),
                }
            }
            Some("DelimiterAnalyzer") => {
                let delimiter = options.get("delimiter").map_or(Ok(','), |text| text.parse());
                let delimiter = delimiter.map_err(|_| misconfigured!("the 'delimiter' must be one character"))?;
                Self { tokenizer: Tokenizer::Delimiter(delimiter), ..Self::default() }
            }
            Some(_) => {
                return Err(misconfigured!(
                    "the 'analyzer_class' is NonTokenizingAnalyzer, StandardAnalyzer or DelimiterAnalyzer, after \
                     {ANALYZER_PACKAGE}"
                ));
            }
        };
        Ok(if Self::is_named_in(options) { analyzer } else { Self::default() })
    }

    /// Whether a class works on text alone.
    pub fn needs_text(class: &str) -> bool {
        class.strip_prefix(ANALYZER_PACKAGE) != Some("NoOpAnalyzer")
    }

    /// Whether a text may have other than one token.
    pub fn tokenizes(&self) -> bool {
        self.tokenizer != Tokenizer::Whole
    }

    /// Passes on each token of a text.
    pub fn tokens(&self, text: &[u8], mut take: impl FnMut(&[u8])) {
        let (text, stemmer) = (String::from_utf8_lossy(text), self.stemmer.map(Stemmer::create));
        let mut filter = |token: &str| {
            let token = match self.case {
                Some(Case::Lower) => token.to_lowercase().into(),
                Some(Case::Upper) => token.to_uppercase().into(),
                None => Cow::Borrowed(token),
            };
            if !self.stop_words.contains(&&*token) {
                take(stemmer.as_ref().map_or(Cow::Borrowed(&*token), |stemmer| stemmer.stem(&token)).as_bytes());
            }
        };
        match self.tokenizer {
            Tokenizer::Whole => filter(&text),
            Tokenizer::Words => text.unicode_words().filter(|it| it.chars().count() <= MAX_WORD_CHARS).for_each(filter),
            Tokenizer::Delimiter(delimiter) => text.split(delimiter).filter(|it| !it.is_empty()).for_each(filter),
        }
    }
}

fn stemmer_of(language: &str) -> Option<Algorithm> {
    Some(match language {
        "da" => Algorithm::Danish,
        "de" => Algorithm::German,
        "en" => Algorithm::English,
        "es" => Algorithm::Spanish,
        "fi" => Algorithm::Finnish,
        "fr" => Algorithm::French,
        "hu" => Algorithm::Hungarian,
        "it" => Algorithm::Italian,
        "nl" => Algorithm::Dutch,
        "no" => Algorithm::Norwegian,
        "pt" => Algorithm::Portuguese,
        "ro" => Algorithm::Romanian,
        "ru" => Algorithm::Russian,
        "sv" => Algorithm::Swedish,
        "tr" => Algorithm::Turkish,
        _ => return None,
    })
}

/// Where a token of a pattern must stand in a token of a text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    /// `'abc'`
    Whole,
    /// `'abc%'`
    Prefix,
    /// `'%abc'`
    Suffix,
    /// `'%abc%'`
    Anywhere,
}

impl Anchor {
    /// Reads the right side of `LIKE`. A `%` is special only at either end.
    pub fn split(pattern: &[u8]) -> Result<(Self, &[u8])> {
        let (anchor, text) = match pattern {
            [b'%', text @ .., b'%'] => (Self::Anywhere, text),
            [text @ .., b'%'] => (Self::Prefix, text),
            [b'%', text @ ..] => (Self::Suffix, text),
            text => (Self::Whole, text),
        };
        ensure!(!text.is_empty(), "the pattern of LIKE cannot be empty");
        Ok((anchor, text))
    }

    fn holds(self, token: &[u8], wanted: &[u8]) -> bool {
        match self {
            Self::Whole => token == wanted,
            Self::Prefix => token.starts_with(wanted),
            Self::Suffix => token.ends_with(wanted),
            Self::Anywhere => memchr::memmem::find(token, wanted).is_some(),
        }
    }
}

/// A pattern, as one analyzer reads it.
#[derive(Debug)]
pub(crate) struct Pattern {
    pub anchor: Anchor,
    /// With none, no text matches.
    pub tokens: Vec<Vec<u8>>,
    analyzer: Analyzer,
}

impl Pattern {
    /// Each token is compared with each of a text's, so their number is limited.
    const MAX_TOKENS: usize = 1000;

    pub fn new(anchor: Anchor, text: &[u8], analyzer: Analyzer) -> Result<Self> {
        let mut tokens = Vec::new();
        analyzer.tokens(text, |token| tokens.extend((tokens.len() <= Self::MAX_TOKENS).then(|| token.to_vec())));
        ensure!(tokens.len() <= Self::MAX_TOKENS, "the pattern of LIKE can have {} words", Self::MAX_TOKENS);
        Ok(Self { anchor, tokens, analyzer })
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let mut missing: Vec<_> = self.tokens.iter().collect();
        self.analyzer.tokens(text, |token| missing.retain(|wanted| !self.anchor.holds(token, wanted)));
        missing.is_empty() && !self.tokens.is_empty()
    }
}
