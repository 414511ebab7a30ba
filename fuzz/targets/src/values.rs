//! Fuzzes values of every type, as clients bind them and as JSON.
//!
//! ```text
//! input = type (value | document)
//! type  = native:u8 | kind:u8 type* ; see `read_type`
//! ```

use std::sync::Arc;

use serde_json::value::RawValue;
use terrace_cql::syntax::ast::Order;
use terrace_cql::types::{Field, NATIVE_TYPES, Type, UserType, json, ordered, packed};

const MAX_DEPTH: usize = 4;
const NATIVES: u8 = NATIVE_TYPES.len() as u8;

/// A document for each native type, in the order of their names.
const DOCUMENTS: [(&str, &str); 19] = [
    ("ascii", r#""a\n""#),
    ("bigint", "-9007199254740993"),
    ("blob", r#""0x00ff01""#),
    ("boolean", "true"),
    ("date", r#""2026-02-28""#),
    ("decimal", r#""-12.50e3""#),
    ("double", "1.5e300"),
    ("duration", r#""P1Y2M3DT4H5M6S""#),
    ("float", "0.1"),
    ("inet", r#""::ffff:1.2.3.4""#),
    ("int", "216"),
    ("smallint", "-17"),
    ("text", r#""\u00e9\ud83d\ude00""#),
    ("time", r#""23:59:59.999999999""#),
    ("timestamp", r#""2026-03-29 01:30:00.250+0100""#),
    ("timeuuid", r#""50554d6e-29bb-11e5-b345-feff819cdc9f""#),
    ("tinyint", "127"),
    ("uuid", r#""50554d6e-29bb-41e5-b345-feff819cdc9f""#),
    ("varint", "18446744073709551616"),
];

fn read_type(input: &mut &[u8], depth: usize) -> Type {
    let byte = input.split_off_first().copied().unwrap_or_default();
    let mut inner = || read_type(input, depth + 1);
    let ty = match byte.checked_sub(NATIVES).filter(|_| depth < MAX_DEPTH) {
        Some(0) => Type::list(inner()),
        Some(1) => Type::set(inner()),
        Some(2) => Type::map(inner(), inner()),
        Some(3) => Type::tuple([inner(), inner()]),
        Some(4) => Type::vector(inner(), 2),
        Some(5) => {
            let fields = ["a", "B"].map(|name| Field { name: name.into(), ty: inner() }).into();
            Type::udt(Arc::new(UserType { keyspace: "k".into(), name: "u".into(), fields }))
        }
        _ => NATIVE_TYPES[usize::from(byte % NATIVES)].0.clone(),
    };
    // Nothing can hold a counter, and JSON has none.
    if ty == Type::Counter { Type::BigInt } else { ty.freeze() }
}

/// Checks that the value is refused, or can be sorted, stored as a key and printed; and that decoding it as a stored
/// key does not panic.
pub fn run_binary(mut input: &[u8]) -> bool {
    let ty = read_type(&mut input, 0);
    for order in [Order::Ascending, Order::Descending] {
        let rest = ordered::decode(&ty, order, input, &mut Vec::new());
        assert!(rest.is_err() || rest == ordered::skip(&ty, order, input), "{ty}");
    }
    ty.normalize(input).inspect(|value| check(&ty, value)).is_ok()
}

/// Checks that the text is refused or gives a valid value, both as JSON and as a CQL string.
pub fn run_json(mut input: &[u8]) -> bool {
    let ty = read_type(&mut input, 0);
    let text = String::from_utf8_lossy(input);
    if let (true, Ok(value)) = (ty.children().is_empty(), ty.parse(text.trim_matches('"'))) {
        // As in Cassandra, an empty string is the empty value even of a type that has none.
        if !value.is_empty() {
            check(&ty, &value);
        }
    }
    let parsed = json::parse_document(&ty, &text);
    parsed.iter().flatten().filter(|value| !value.is_empty()).for_each(|value| check(&ty, value));
    parsed.is_ok()
}

fn check(ty: &Type, value: &[u8]) {
    assert_eq!(ty.normalize(value).as_deref(), Ok(value), "{ty}");
    let key = |ty: &Type, value: &[u8]| {
        let mut key = Vec::new();
        ordered::encode(ty, Order::Ascending, value, &mut key);
        key
    };
    let (encoded, mut decoded) = (key(ty, value), Vec::new());
    assert_eq!(ordered::decode(ty, Order::Ascending, &encoded, &mut decoded), Ok(&[][..]), "{ty}");
    assert!(ty.compare(value, &decoded).is_eq(), "{ty}");
    if let Type::List { element, .. } = ty {
        for (a, b) in packed::elements(value).zip(packed::elements(value).skip(1)) {
            assert_eq!(key(element, a).cmp(&key(element, b)), element.compare(a, b), "{ty}");
        }
    }
    assert!(!ty.to_literal(Some(value)).is_empty());
    let mut document = String::new();
    if ty.write_json(Some(value), &mut document).is_ok() {
        assert!(serde_json::from_str::<&RawValue>(&document).is_ok(), "{ty}: {document}");
    }
}

/// Each native type by itself and in each kind of container, with a document for it.
fn documents() -> impl Iterator<Item = (Vec<u8>, String)> {
    DOCUMENTS.into_iter().flat_map(|(name, one)| {
        let native = NATIVE_TYPES.iter().position(|native| native.1 == name).expect("it is a native type") as u8;
        [
            (vec![native], one.to_owned()),
            (vec![NATIVES, native], format!("[{one}, {one}]")),
            (vec![NATIVES + 1, NATIVES + 4, native], format!("[[{one}, {one}]]")),
            (vec![NATIVES + 2, native, native], format!(r#"{{"{}": {one}}}"#, one.trim_matches('"'))),
            (vec![NATIVES + 3, native, NATIVES + 5, native, native], format!(r#"[null, {{"\"B\"": {one}}}]"#)),
        ]
    })
}

pub fn json_seeds() -> Vec<Vec<u8>> {
    documents().map(|(ty, document)| [ty, document.into_bytes()].concat()).collect()
}

pub fn binary_seeds() -> Vec<Vec<u8>> {
    let seed = |(ty, document): (Vec<u8>, String)| {
        let value = json::parse_document(&read_type(&mut &ty[..], 0), &document).expect("the document is valid");
        [ty, value.unwrap_or_default()].concat()
    };
    documents().map(seed).collect()
}
