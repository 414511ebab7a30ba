//! Properties that hold for the values of every type. What Cassandra makes of particular values is checked by the
//! golden scripts.

use std::cmp::Ordering;
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::syntax::ast::Order;

fn types() -> impl Strategy<Value = Type> {
    let natives: Vec<Type> = NATIVE_TYPES
        .into_iter()
        .map(|native| native.0)
        .filter(|ty| *ty != Type::Counter)
        .chain(custom_types())
        .collect();
    select(natives).prop_recursive(3, 8, 3, |inner| {
        prop_oneof![
            inner.clone().prop_map(Type::list),
            inner.clone().prop_map(Type::set),
            (inner.clone(), inner.clone()).prop_map(|(key, value)| Type::map(key, value)),
            vec(inner.clone(), 1..4).prop_map(Type::tuple),
            vec(inner.clone(), 1..4).prop_map(user_type),
            (inner, 1..3_usize).prop_map(|(element, dimension)| Type::vector(element, dimension)),
        ]
        .prop_map(|ty| ty.freeze())
    })
}

fn user_type(types: Vec<Type>) -> Type {
    let fields = types.into_iter().enumerate().map(|(at, ty)| Field { name: format!("f{at}"), ty }).collect();
    Type::udt(Arc::new(UserType { keyspace: "ks".into(), name: "t".into(), fields }))
}

/// Bytes that favour the ends of ranges and the encoding's own markers, so that values often share a prefix.
fn bytes(length: impl Into<proptest::sample::SizeRange>) -> BoxedStrategy<Vec<u8>> {
    let edge =
        select(&[0x00, 0x00, 0x00, 0x01, 0x02, 0x04, 0x05, 0x0A, 0x64, 0x7F, 0x80, 0xD8, 0xF0, 0xFE, 0xFF, 0xFF]);
    vec(prop_oneof![5 => edge, 1 => any::<u8>()], length).boxed()
}

/// Valid values of `ty`, sorted inside, in all their spellings. They are empty only where any bytes are a value.
fn values(ty: &Type) -> BoxedStrategy<Vec<u8>> {
    let assemble = |parts: BoxedStrategy<Vec<Vec<u8>>>| {
        let ty = ty.clone();
        parts.prop_map(move |parts| ty.assemble(parts.into_iter().map(Some).collect()).unwrap()).boxed()
    };
    match ty {
        Type::Ascii | Type::Text => bytes(0..4).prop_map(|text| text.iter().map(|byte| byte & 0x7F).collect()).boxed(),
        Type::Blob => bytes(0..4),
        Type::Custom(custom) => custom_values(custom),
        Type::Boolean | Type::TinyInt => bytes(1),
        Type::SmallInt => bytes(2),
        Type::Int | Type::Float | Type::Date => bytes(4),
        Type::BigInt | Type::Counter | Type::Double | Type::Time | Type::Timestamp => bytes(8),
        Type::Uuid => bytes(16),
        Type::Inet => prop_oneof![bytes(4), bytes(16)].boxed(),
        Type::TimeUuid => {
            bytes(16).prop_map(|uuid| [&uuid[..6], &[uuid[6] & 0x0F | 0x10], &uuid[7..]].concat()).boxed()
        }
        Type::VarInt => prop_oneof![bytes(1..3), bytes(7..12)].boxed(),
        Type::Decimal => {
            let scale = prop_oneof![9 => -3..4, 1 => select(&[i32::MIN, -41, 300, i32::MAX])];
            (scale, values(&Type::VarInt))
                .prop_map(|(scale, n): (i32, _)| [&scale.to_be_bytes()[..], &n].concat())
                .boxed()
        }
        Type::Duration => (select(&[-1, 1]), 0..3, 0..i32::MAX, 0..i64::MAX)
            .prop_map(|(sign, months, days, nanos)| {
                Duration { months: sign * months, days: sign * days, nanos: i64::from(sign) * nanos }.to_bytes()
            })
            .boxed(),
        Type::List { element, .. } | Type::Set { element, .. } => assemble(vec(values_or_empty(element), 0..3).boxed()),
        Type::Map { key, value, .. } => {
            assemble(vec([values_or_empty(key), values_or_empty(value)], 0..3).prop_map(|pairs| pairs.concat()).boxed())
        }
        Type::Vector { element, dimension } => assemble(vec(values(element), *dimension).boxed()),
        Type::Tuple(_) | Type::Udt { .. } => {
            let components: Vec<_> =
                ty.children().into_iter().map(|ty| proptest::option::of(values_or_empty(ty))).collect();
            (1..=components.len(), components)
                .prop_map(|(n, all)| packed::pack_components(all.into_iter().take(n)))
                .boxed()
        }
    }
}

fn custom_types() -> [Type; 3] {
    let classes = [
        "LexicalUUIDType",
        "CompositeType(DecimalType, ReversedType(BytesType), LexicalUUIDType)",
        "DynamicCompositeType(b => BytesType, B => ReversedType(BytesType))",
    ];
    classes.map(|class| Type::Custom(CustomType::of_class(class).unwrap().into()))
}

fn custom_values(custom: &CustomType) -> BoxedStrategy<Vec<u8>> {
    let component = |header: &'static [u8], ty: &Type| {
        let short = move |value: Vec<u8>| [header, &(value.len() as u16).to_be_bytes(), &value, &[0]].concat();
        values_or_empty(ty).prop_map(short).boxed()
    };
    let components = match &custom.0 {
        custom::Class::LexicalUuid => return bytes(16),
        custom::Class::Composite(types) => types.iter().map(|it| component(&[], &it.ty)).collect::<Vec<_>>().boxed(),
        custom::Class::Dynamic(_) => {
            let [plain, reversed, named] =
                [&b"\x80b"[..], b"\x80B", b"\0\x09BytesType"].map(|it| component(it, &Type::Blob));
            vec(prop_oneof![plain, reversed, named, component(b"\0\x09Int32Type", &Type::Int)], 3).boxed()
        }
    };
    let with_end = |(all, count, end): (Vec<Vec<u8>>, usize, u8)| {
        let value = all[..count].concat();
        [&value[..value.len() - 1], &[end]].concat()
    };
    (components, 1..=3_usize, select(&[0, 0, 1, u8::MAX])).prop_map(with_end).boxed()
}

fn values_or_empty(ty: &Type) -> BoxedStrategy<Vec<u8>> {
    if ty.validate(&[]).is_ok() { prop_oneof![9 => values(ty), 1 => Just(Vec::new())].boxed() } else { values(ty) }
}

fn typed_values() -> impl Strategy<Value = (Type, Vec<Vec<u8>>)> {
    let natives = select(NATIVE_TYPES.map(|native| native.0).to_vec());
    prop_oneof![natives, types()]
        .prop_flat_map(|ty| (vec(values_or_empty(&ty), 8), Just(ty)))
        .prop_map(|(v, ty)| (ty, v))
}

fn encoded(ty: &Type, order: Order, value: &[u8]) -> (Vec<u8>, bool) {
    let mut key = Vec::new();
    let exact = ordered::encode(ty, order, value, &mut key);
    (key, exact)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn ordered_forms_sort_as_values_do_and_none_starts_another((ty, values) in typed_values()) {
        for (a, b) in values.iter().flat_map(|a| values.iter().map(move |b| (a, b))) {
            for (order, expected) in [(Order::Ascending, ty.compare(a, b)), (Order::Descending, ty.compare(b, a))] {
                let (a, b) = (encoded(&ty, order, a).0, encoded(&ty, order, b).0);
                prop_assert_eq!(a.cmp(&b), expected);
                prop_assert_eq!(a.starts_with(&b), expected == Ordering::Equal);
                prop_assert!((0x01..=0xFE).contains(&a[0]));
            }
        }
    }

    #[test]
    fn ordered_forms_decode_to_an_equal_value_and_say_when_it_is_the_same((ty, values) in typed_values()) {
        for (value, order) in values.iter().flat_map(|value| [(value, Order::Ascending), (value, Order::Descending)]) {
            let ((key, exact), mut decoded) = (encoded(&ty, order, value), Vec::new());
            let followed = [&key[..], b"next"].concat();
            prop_assert_eq!(ordered::decode(&ty, order, &followed, &mut decoded)?, b"next");
            prop_assert_eq!(ty.compare(&decoded, value), Ordering::Equal);
            prop_assert_eq!(exact, decoded == *value);
            prop_assert!(ordered::skip(&ty, order, &key[..key.len() - 1]).is_err());
        }
    }

    #[test]
    fn a_bound_set_is_sorted_and_loses_its_duplicates((ty, elements) in typed_values()) {
        let bound = packed::pack_collection(elements.len(), &elements);
        let set = Type::set(ty.clone()).normalize(&bound)?;
        prop_assert!(packed::elements(&set).is_sorted_by(|a, b| ty.compare(a, b).is_lt()));
        prop_assert!(elements.iter().all(|a| packed::elements(&set).any(|b| ty.compare(a, b).is_eq())));
    }

    #[test]
    fn a_map_of_decimals_keeps_its_spelling_in_cells(map in values(&Type::map(Type::Decimal, Type::Blob))) {
        let ty = Type::map(Type::Decimal, Type::Blob);
        let stored: Vec<_> = packed::entries(&map).map(|(key, value)| cells::keyed_cell(&ty, key, value)).collect();
        prop_assert!(stored.is_sorted_by_key(|(path, _)| path));
        let mut read = Vec::new();
        let is_there = cells::append_value(&ty, stored.iter().map(|(path, cell)| (&path[..], &cell[..])), &mut read)?;
        prop_assert_eq!(is_there.then_some(read), (packed::count(&map) > 0).then_some(map));
    }

    #[test]
    fn decimals_compare_as_numbers(a in (-999..999_i64, -3..4_i64), b in (-999..999_i64, -3..4_i64)) {
        let thousandths = |(unscaled, scale): (i64, i64)| unscaled * 10_i64.pow((3 - scale) as u32);
        let value = |(unscaled, scale): (i64, i64)| Type::Decimal.parse(&format!("{unscaled}e{}", -scale)).unwrap();
        prop_assert_eq!(Type::Decimal.compare(&value(a), &value(b)), thousandths(a).cmp(&thousandths(b)));
    }

    #[test]
    fn printed_numbers_read_back_the_same(float in bytes(4), double in bytes(8), decimal in values(&Type::Decimal)) {
        for (ty, value) in [(Type::Float, float), (Type::Double, double), (Type::Decimal, decimal)] {
            prop_assert_eq!(ty.compare(&ty.parse(&ty.to_text(&value))?, &value), Ordering::Equal);
        }
    }

    #[test]
    fn every_date_and_duration_reads_back_from_its_text(date in bytes(4), duration in values(&Type::Duration)) {
        prop_assert_eq!(Type::Date.parse(&Type::Date.to_text(&date))?, date);
        prop_assert_eq!(Type::Duration.parse(&Type::Duration.to_literal(Some(&duration)))?, duration);
    }

    #[test]
    fn a_damaged_value_is_refused_or_still_prints_as_json(
        (ty, values) in typed_values(),
        (at, patch) in (any::<usize>(), bytes(0..3)),
    ) {
        for mut value in values {
            let at = at % (value.len() + 1);
            value.splice(at..value.len().min(at + 1), patch.iter().copied());
            if let Ok(value) = ty.normalize(&value) {
                let mut json = String::new();
                ty.write_json(Some(&value), &mut json)?;
                prop_assert!(serde_json::from_str::<&serde_json::value::RawValue>(&json).is_ok(), "{json}");
            }
        }
    }
}

/// Stored keys have these forms, which follow the table in `ordered`. They can never change.
#[test]
fn ordered_forms_are_as_documented() {
    let cases = [
        (Type::Int, r#""""#, "03"),
        (Type::Int, "-16", "0d"),
        (Type::BigInt, "216", "f5"),
        (Type::SmallInt, "-17", "0cef"),
        (Type::Boolean, "true", "1e"),
        (Type::Date, r#""1971-01-01""#, "f7016d"),
        (Type::Timestamp, "1099511627776", "fb010000000000"),
        (Type::VarInt, "18446744073709551616", "fe26010000000000000000"),
        (Type::Text, r#""ab""#, "616200"),
        (Type::Blob, r#""0x0001ff""#, "0401010102ff00"),
        (Type::Float, "1", "04bf800000"),
        (Type::Decimal, "12.5", "071f0d3300"),
        (Type::Decimal, "-12.5", "05e0f2ccff"),
        (Type::TimeUuid, r#""50554d6e-29bb-11e5-b345-feff819cdc9f""#, "11e529bb50554d6e33c57e7f011c5c1f"),
        (Type::Uuid, r#""50554d6e-29bb-41e5-b345-feff819cdc9f""#, "1450554d6e29bb41e5b345feff819cdc9f"),
        (Type::map(Type::Int, Type::Text), r#"{"0": "a"}"#, "041d610001"),
        (Type::tuple([Type::Int, Type::Int, Type::Int]), "[null, 0, null]", "04021d01"),
    ];
    for (ty, document, expected) in cases {
        let value = json::parse_document(&ty, document).unwrap().unwrap();
        assert_eq!(hex::encode(encoded(&ty, Order::Ascending, &value).0), expected, "{ty} {document}");
    }
}

#[test]
fn sizes_are_checked_before_anything_is_allocated() {
    assert!(Type::list(Type::Blob).validate(&i32::MAX.to_be_bytes()).is_err());
    assert!(Type::vector(Type::Text, 1).validate(&[0xFF; 9]).is_err());
    assert!(Type::VarInt.validate(&vec![1; (64 << 10) + 1]).is_err());
    assert!(Type::VarInt.parse(&"9".repeat(10_000_000)).is_err());
    assert!(json::parse_document(&Type::list(Type::Int), &"[".repeat(1_000_000)).is_err());
}
