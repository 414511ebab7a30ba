//! The words that cannot be used unquoted as names. Every other keyword can.

use super::ast::NativeType;

/// The longest word that any function here knows.
const LONGEST: usize = 12;

/// Calls `test` with `word` in lower case, unless it is too long to be a keyword.
fn test_lower_case(word: &str, test: impl FnOnce(&[u8]) -> bool) -> bool {
    let mut buffer = [0; LONGEST];
    buffer.get_mut(..word.len()).is_some_and(|lower| {
        lower.copy_from_slice(word.as_bytes());
        lower.make_ascii_lowercase();
        test(lower)
    })
}

/// Whether `word` must be quoted to name anything.
#[rustfmt::skip]
pub(super) fn is_reserved(word: &str) -> bool {
    test_lower_case(word, |word| matches!(word,
        b"add" | b"allow" | b"alter" | b"and" | b"apply" | b"asc" | b"authorize" | b"batch" | b"begin" | b"by"
        | b"columnfamily" | b"create" | b"delete" | b"desc" | b"describe" | b"drop" | b"entries" | b"execute"
        | b"false" | b"from" | b"full" | b"grant" | b"if" | b"in" | b"index" | b"infinity" | b"insert" | b"into"
        | b"is" | b"keyspace" | b"limit" | b"materialized" | b"modify" | b"nan" | b"norecursive" | b"not" | b"null"
        | b"of" | b"on" | b"or" | b"order" | b"primary" | b"rename" | b"revoke" | b"schema" | b"select" | b"set"
        | b"table" | b"to" | b"token" | b"true" | b"truncate" | b"unlogged" | b"update" | b"use" | b"using"
        | b"view" | b"where" | b"with"
    ))
}

/// The keywords that are not reserved, but for the native types and the words of [`is_selector_word`].
const UNRESERVED: &str = "\
    access aggregate aggregates all ann as called cidrs cluster clustering compact contains count custom datacenters \
    default exists filtering finalfunc frozen function functions group hashed identity initcond input internals key \
    keys keyspaces language like list login map masked mbean mbeans nologin nosuperuser only options partition \
    password per permission permissions replace returns role roles select_masked sfunc static storage stype \
    superuser tables trigger tuple type types unmask unset user users values vector";

/// Whether `word` is a keyword that may also be a name. Such a word needs no quotes as the value of an option.
pub(super) fn is_unreserved_keyword(word: &str) -> bool {
    UNRESERVED.split(' ').any(|keyword| is_word(word, keyword)) || is_selector_word(word) || native_type(word).is_some()
}

/// Whether `word` may name a function.
pub(super) fn can_name_function(word: &str) -> bool {
    is_word(word, "token") || !(is_reserved(word) || is_selector_word(word) || is_word(word, "key"))
}

/// Whether `word` may name a user-defined type.
pub(super) fn can_name_type(word: &str) -> bool {
    let set_aside = matches!(word, "bitstring" | "byte" | "complex" | "enum" | "interval" | "macaddr");
    !(set_aside || is_reserved(word) || is_selector_word(word) || is_word(word, "count") || native_type(word).is_some())
}

/// The native type that `word` names.
pub(crate) fn native_type(word: &str) -> Option<NativeType> {
    NativeType::ALL.iter().copied().find(|native| is_word(word, native.name()))
}

/// Whether `word` has a syntax of its own after `SELECT`.
fn is_selector_word(word: &str) -> bool {
    test_lower_case(word, |word| {
        matches!(word, b"cast" | b"distinct" | b"json" | b"maxwritetime" | b"ttl" | b"writetime")
    })
}

fn is_word(word: &str, keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword)
}
