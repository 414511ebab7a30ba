//! The `WHERE` clause of a view, as CQL that can be parsed again.

use super::ast::{ConstantKind, Predicate, Relation, Term};
use super::{parse_relations, quote_name};
use crate::{Result, ensure, invalid};

/// Fails for what no view can have: a marker, a value that changes with time, a token, `LIKE` or an element.
pub(crate) fn clause_text(relations: &[Relation]) -> Result<String> {
    let text = relations.iter().map(|it| relation(it, "")).collect::<Result<Vec<_>>>()?.join(" AND ");
    ensure!(
        relations.is_empty() || parse_relations(&text).is_ok_and(|parsed| parsed == relations),
        "the WHERE clause cannot be stored as it is written; use plainer constants"
    );
    Ok(text)
}

/// `not` goes before the operator.
fn relation(written: &Relation, not: &str) -> Result<String> {
    Ok(match written {
        Relation::Column(name, test) => format!("{} {not}{}", quote_name(name), predicate(test)?),
        Relation::Tuple(names, test) => {
            format!(
                "({}) {not}{}",
                names.iter().map(|it| quote_name(it)).collect::<Vec<_>>().join(", "),
                predicate(test)?
            )
        }
        Relation::IsNotNull(name) => format!("{} IS NOT NULL", quote_name(name)),
        Relation::Not(negated) => relation(negated, "NOT ")?,
        Relation::Element { .. } | Relation::Token(..) | Relation::Like(..) | Relation::IndexExpression(..) => {
            return Err(invalid!("a view can only compare the columns of its table's primary key with constants"));
        }
    })
}

fn predicate(test: &Predicate) -> Result<String> {
    let text = |term: &Term| {
        let mut term = term.clone();
        escape(&mut term).map(|()| term.to_string())
    };
    Ok(match test {
        Predicate::Compare(op, value) => format!("{} {}", op.symbol(), text(value)?),
        Predicate::In(values) => format!("IN ({})", values.iter().map(text).collect::<Result<Vec<_>>>()?.join(", ")),
        Predicate::InMarker(marker) => text(&Term::Marker(marker.clone()))?,
        Predicate::Contains(value) => format!("CONTAINS {}", text(value)?),
        Predicate::ContainsKey(key) => format!("CONTAINS KEY {}", text(key)?),
    })
}

/// Makes a term one whose `Display` is valid CQL.
fn escape(term: &mut Term) -> Result<()> {
    match term {
        Term::Marker(_) => return Err(invalid!("a view cannot be defined with bind markers")),
        Term::Call(name, arguments) if arguments.is_empty() => {
            return Err(invalid!("{name}() gives another value each time, so it cannot define a view"));
        }
        Term::Constant(constant) if constant.kind == ConstantKind::String => {
            constant.text = constant.text.replace('\'', "''");
        }
        Term::Null | Term::Constant(_) => {}
        Term::List(terms) | Term::Set(terms) | Term::Tuple(terms) | Term::Call(_, terms) => {
            terms.iter_mut().try_for_each(escape)?;
        }
        Term::Map(entries) => entries.iter_mut().flat_map(|(key, value)| [key, value]).try_for_each(escape)?,
        Term::UserType(fields) => {
            for (name, value) in fields {
                *name = quote_name(name).into_owned();
                escape(value)?;
            }
        }
        Term::Hint(_, term) | Term::Cast(term, _) | Term::Negate(term) => escape(term)?,
        Term::Arithmetic(left, _, right) => escape(left).and_then(|()| escape(right))?,
    }
    Ok(())
}
