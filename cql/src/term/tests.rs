//! What the golden scripts cannot show: that evaluation borrows, and that costly expressions stay bounded.

use std::borrow::Cow;
use std::sync::Arc;

use super::*;
use crate::schema::Schema;
use crate::syntax::ast::{Action, Statement};
use crate::types::Type;
use crate::{Error, Result, syntax};

/// Prepares `text` as a value for a column of type `ty`.
fn prepare(text: &str, ty: Type) -> Result<Term> {
    let parsed = syntax::parse(&format!("INSERT INTO t (v) VALUES ({text})"))?;
    let Statement::Modification(insert) = parsed.statement else { panic!("an INSERT is a modification") };
    let Action::Insert { values, .. } = insert.action else { panic!("an INSERT inserts") };
    let receiver = ColumnSpec { keyspace: Arc::from("ks"), table: Arc::from("t"), name: Arc::from("v"), ty };
    Term::prepare(&values[0], &receiver, &Schema::default(), &mut Variables::new(parsed.marker_count))
}

#[test]
fn a_marker_yields_the_bound_bytes_themselves() {
    let (term, bound) = (prepare("?", Type::Text).unwrap(), b"text");
    let values = [Value::Bytes(bound)];
    let value = term.eval(Env { values: &values, now_micros: 0 }).unwrap();
    assert!(matches!(value, Evaluated::Bytes(Cow::Borrowed(bytes)) if std::ptr::eq(bytes, bound)));
}

#[test]
fn only_what_is_the_same_in_every_execution_is_folded() {
    assert_eq!(prepare("abs(2 - 9)", Type::Int).unwrap().constant(), Some(&7_i32.to_be_bytes()[..]));
    assert!(prepare("{1: [2]}", Type::map(Type::Int, Type::list(Type::Int).freeze())).unwrap().is_constant());
    assert!(!prepare("toTimestamp(now())", Type::Timestamp).unwrap().is_constant());
    assert!(!prepare("[uuid()]", Type::list(Type::Uuid)).unwrap().is_constant());
}

#[test]
fn a_long_sum_is_typed_without_trying_every_combination_of_overloads() {
    assert_eq!(prepare(&["1"; 30].join(" + "), Type::Int).unwrap().constant(), Some(&30_i32.to_be_bytes()[..]));
}

#[test]
fn a_huge_exponent_is_never_written_out() {
    let eval = |text, ty: Type, operand| {
        let (term, operand) = (prepare(text, ty.clone())?, Type::Decimal.parse(operand)?);
        let values = [Value::Bytes(&operand)];
        Ok(ty.to_text(&term.eval(Env { values: &values, now_micros: 0 })?.required("v")?))
    };
    let tiny = "1e-2000000000";
    assert_eq!(eval("blobAsDecimal(?) + 1.5", Type::Decimal, tiny), Ok(format!("1.5{}", "0".repeat(9998))));
    assert_eq!(eval("round(blobAsDecimal(?))", Type::Decimal, tiny), Ok("0".to_owned()));
    assert_eq!(eval("cast(blobAsDecimal(?) AS bigint)", Type::BigInt, "1e2000000000"), Ok("0".to_owned()));
    for text in ["blobAsDecimal(?) / 3.0", "blobAsDecimal(?) % 7.0", "round(blobAsDecimal(?))", "exp(blobAsDecimal(?))"]
    {
        assert!(matches!(eval(text, Type::Decimal, "1e2000000000"), Err(Error::FunctionFailure(_))), "{text}");
    }
}

#[test]
fn a_small_expression_cannot_make_a_huge_value() {
    let term = prepare(&format!("{}textAsBlob(?){}", "toJson(".repeat(50), ")".repeat(50)), Type::Text).unwrap();
    let result = term.eval(Env { values: &[Value::Bytes(b"a")], now_micros: 0 });
    assert!(matches!(result, Err(Error::Invalid(message)) if message.contains("64 MiB")));
}

#[test]
fn now_never_repeats_within_a_microsecond() {
    let term = prepare("now()", Type::TimeUuid).unwrap();
    let now = || term.eval(Env { values: &[], now_micros: 1 }).unwrap().required("v").unwrap();
    let uuids: Vec<_> = (0..100).map(|_| now()).collect();
    assert!(uuids.is_sorted_by(|a, b| Type::TimeUuid.compare(a, b).is_lt()));
}
