//! The entries of an option that is a map, checked against a table of rules.

use crate::schema::OptionMap;
use crate::{Result, misconfigured};

/// The values that an entry may have.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Anything,
    Boolean,
    /// An integer in this inclusive range.
    Integer(i64, i64),
    /// One of these words, in any case.
    Word(&'static [&'static str]),
    /// A description of the valid values, and a test for them.
    Custom(&'static str, fn(&str) -> bool),
}

/// The names of entries, each with its rule.
pub(super) type Rules = &'static [(&'static str, Rule)];

impl Rule {
    pub const POSITIVE: Rule = Rule::Integer(1, i32::MAX as i64);
    pub const NOT_NEGATIVE: Rule = Rule::Integer(0, i64::MAX);

    fn accepts(self, value: &str) -> bool {
        match self {
            Rule::Anything => true,
            Rule::Boolean => is_boolean(value),
            Rule::Integer(least, most) => value.parse().is_ok_and(|number| (least..=most).contains(&number)),
            Rule::Word(words) => words.iter().any(|word| word.eq_ignore_ascii_case(value)),
            Rule::Custom(_, accepts) => accepts(value),
        }
    }

    fn describe(self) -> String {
        match self {
            Rule::Anything => "anything".into(),
            Rule::Boolean => "true or false".into(),
            Rule::Integer(least, most) => format!("an integer from {least} to {most}"),
            Rule::Word(words) => format!("one of {}", words.join(", ")),
            Rule::Custom(description, _) => description.into(),
        }
    }
}

/// Refuses an entry of `owner` that has no rule, or breaks it.
pub(super) fn check(owner: &str, entries: &OptionMap, rules: &[Rules]) -> Result<()> {
    let rules = || rules.iter().copied().flatten();
    for (name, value) in entries {
        let Some((_, rule)) = rules().find(|(known, _)| known == name) else {
            let known: Vec<_> = rules().map(|(known, _)| *known).collect();
            return Err(misconfigured!("{owner} has no option '{name}'; it has {}", known.join(", ")));
        };
        if !rule.accepts(value) {
            return Err(misconfigured!("'{name}' of {owner} must be {}, not '{value}'", rule.describe()));
        }
    }
    Ok(())
}

/// Takes the `class` out of `entries`, and gives its name without `package`.
pub(in crate::ddl) fn class_of(option: &str, entries: &mut OptionMap, package: &str) -> Result<String> {
    let class = entries.remove("class").ok_or_else(|| misconfigured!("the option {option} needs a 'class'"))?;
    Ok(class.strip_prefix(package).unwrap_or(&class).to_owned())
}

pub(in crate::ddl) fn is_boolean(value: &str) -> bool {
    value.eq_ignore_ascii_case("true") || value.eq_ignore_ascii_case("false")
}
