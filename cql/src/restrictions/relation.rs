//! Turns one relation, as written, into a restriction: finds its columns and gives its terms their types.

use super::restriction::{Bound, Bounds, Member, Operand, Operator, Restriction, Test};
use super::serves;
use crate::schema::{Column, ColumnKind, Schema, Table};
use crate::syntax::ast::{self, Comparison, Predicate, Relation};
use crate::term::{ColumnSpec, Term, Variables};
use crate::types::Type;
use crate::{Error, Result, ensure, invalid};

/// What a relation restricts.
pub(super) enum Restricted {
    Columns(Restriction),
    Token(TokenTest),
}

/// A restriction on `token(partition key)`.
#[derive(Debug)]
pub(super) enum TokenTest {
    Equal(Term),
    Range(Bounds<Term>),
}

/// Prepares the terms of a statement about one table.
pub(crate) struct Binder<'a> {
    pub table: &'a Table,
    pub schema: &'a Schema,
    pub variables: &'a mut Variables,
}

impl Binder<'_> {
    /// Describes a value of this table's statement to clients.
    pub fn spec(&self, name: &str, ty: Type) -> ColumnSpec {
        ColumnSpec::new(self.table, name, ty)
    }

    pub fn term(&mut self, term: &ast::Term, receiver: &ColumnSpec) -> Result<Term> {
        Term::prepare(term, receiver, self.schema, self.variables)
    }

    pub(super) fn relation(&mut self, relation: &Relation) -> Result<Restricted> {
        let table = self.table;
        let (name, test) = match relation {
            Relation::Column(name, predicate) => (name, self.column_test(table.column(name)?, predicate)?),
            Relation::Element { column, key, op, value } => {
                (column, self.entry(table.column(column)?, key, *op, value)?)
            }
            Relation::Tuple(names, predicate) => return self.tuple(names, predicate).map(Restricted::Columns),
            Relation::Token(names, op, value) => return self.token(names, *op, value).map(Restricted::Token),
            Relation::Like(name, pattern) => (name, self.like(table.column(name)?, pattern)?),
            Relation::Not(relation) => return self.negation(relation).map(Restricted::Columns),
            Relation::IsNotNull(name) => return Err(invalid!("{name} IS NOT NULL is only for materialized views")),
            Relation::IndexExpression(index, _) => {
                return Err(invalid!("{index} is not a custom index that takes expr(); restrict its column instead"));
            }
        };
        let position = table.position(name)?;
        Ok(Restricted::Columns(Restriction {
            columns: position..position + 1,
            is_tuple: false,
            test,
            excluded: Vec::new(),
        }))
    }

    fn like(&mut self, column: &Column, pattern: &ast::Term) -> Result<Test> {
        ensure!(
            self.table.indexes.iter().any(|index| serves(index, column, Operator::Like(None))),
            "LIKE needs a column of text with a storage-attached or a SASI index, and {} is not one",
            column.name
        );
        Ok(Test::Like(self.term(pattern, &self.spec(&column.name, column.ty.clone()))?))
    }

    /// `NOT IN` or `NOT CONTAINS`.
    fn negation(&mut self, relation: &Relation) -> Result<Restriction> {
        let Restricted::Columns(mut negated) = self.relation(relation)? else {
            return Err(invalid!("NOT goes with IN and CONTAINS"));
        };
        if let Test::Contains(members) = &mut negated.test {
            *members = members.drain(..).map(|member| Member::Not(member.into())).collect();
            return Ok(negated);
        }
        let test = Test::Range(Bounds { lower: None, upper: None });
        Ok(Restriction { columns: negated.columns.clone(), is_tuple: negated.is_tuple, test, excluded: vec![negated] })
    }

    fn column_test(&mut self, column: &Column, predicate: &Predicate) -> Result<Test> {
        let (name, ty) = (&column.name, &column.ty);
        let spec = self.spec(name, ty.clone());
        match predicate {
            Predicate::Contains(_) | Predicate::ContainsKey(_) if column.is_descending() => {
                Err(invalid!("CONTAINS cannot be used on {name}, which is in descending order; compare it as a whole"))
            }
            Predicate::Contains(value) => {
                ensure!(ty.is_collection(), "CONTAINS needs a list, a set or a map, but {name} is of type {ty}");
                Ok(Test::Contains(vec![Member::Value(self.term(value, &spec.value_spec())?)]))
            }
            Predicate::ContainsKey(key) => {
                ensure!(matches!(ty, Type::Map { .. }), "CONTAINS KEY needs a map, but {name} is of type {ty}");
                Ok(Test::Contains(vec![Member::Key(self.term(key, &spec.key_spec())?)]))
            }
            _ if ty.is_multi_cell() && ty.is_collection() => {
                Err(invalid!("{name} is not frozen, so it cannot be compared as a whole; use CONTAINS"))
            }
            _ if ty.is_multi_cell() => Err(invalid!("{name} is not frozen, so it cannot be restricted")),
            Predicate::Compare(op, _) if *op != Comparison::Eq && ty.lacks_order() => {
                Err(invalid!("durations have no order, so {name} can only be compared with = or IN"))
            }
            _ => self.test(predicate, &spec, name, |this, term| Ok(Operand::Terms(vec![this.term(term, &spec)?]))),
        }
    }

    fn entry(&mut self, column: &Column, key: &ast::Term, op: Comparison, value: &ast::Term) -> Result<Test> {
        let (name, ty) = (&column.name, &column.ty);
        ensure!(
            matches!(ty, Type::Map { frozen: false, .. }),
            "only the entries of a map that is not frozen can be restricted, but {name} is of type {ty}"
        );
        ensure!(op == Comparison::Eq, "an entry of {name} can only be compared with =");
        let spec = self.spec(name, ty.clone());
        Ok(Test::Contains(vec![Member::Entry(
            self.term(key, &spec.key_spec())?,
            self.term(value, &spec.value_spec())?,
        )]))
    }

    fn tuple(&mut self, names: &[String], predicate: &Predicate) -> Result<Restriction> {
        let start = names.first().map_or(Ok(0), |name| self.table.position(name))?;
        let mut specs = Vec::new();
        for (offset, name) in names.iter().enumerate() {
            let column = self.table.column(name)?;
            ensure!(
                column.kind == ColumnKind::Clustering,
                "only clustering columns can be compared as a tuple, and {name} is not one"
            );
            ensure!(
                self.table.position(name)? == start + offset,
                "the columns of ({}) must follow one another as they do in the primary key",
                names.join(", ")
            );
            specs.push(self.spec(name, column.ty.clone()));
        }
        let joined = names.join(",");
        let whole = self.spec(&format!("({joined})"), Type::tuple(specs.iter().map(|spec| spec.ty.clone())));
        let test = self.test(predicate, &whole, &joined, |this, term| match term {
            ast::Term::Tuple(terms) => {
                ensure!(
                    terms.len() == specs.len(),
                    "{} needs {} values, but {term} has {}",
                    whole.name,
                    specs.len(),
                    terms.len()
                );
                terms
                    .iter()
                    .zip(&specs)
                    .map(|(term, spec)| this.term(term, spec))
                    .collect::<Result<_>>()
                    .map(Operand::Terms)
            }
            _ => this.term(term, &whole).map(Operand::Tuple),
        })?;
        Ok(Restriction { columns: start..start + names.len(), is_tuple: true, test, excluded: Vec::new() })
    }

    /// A comparison or an `IN`, of one value that `whole` describes.
    fn test(
        &mut self,
        predicate: &Predicate,
        whole: &ColumnSpec,
        names: &str,
        operand: impl Fn(&mut Self, &ast::Term) -> Result<Operand>,
    ) -> Result<Test> {
        Ok(match predicate {
            Predicate::Compare(Comparison::Eq, term) => Test::Equal(operand(self, term)?),
            Predicate::Compare(op, term) => Test::Range(bounds(*op, operand(self, term)?)?),
            Predicate::In(terms) if terms.len() == 1 => Test::Equal(operand(self, &terms[0])?),
            Predicate::In(terms) => Test::In(terms.iter().map(|term| operand(self, term)).collect::<Result<_>>()?),
            Predicate::InMarker(marker) => {
                let list = self.spec(&format!("in({names})"), Type::list(whole.ty.clone()).freeze());
                Test::InList(Term::marker(marker, &list, self.variables))
            }
            Predicate::Contains(_) | Predicate::ContainsKey(_) => return Err(invalid!("CONTAINS takes one column")),
        })
    }

    fn token(&mut self, names: &[String], op: Comparison, value: &ast::Term) -> Result<TokenTest> {
        let key: Vec<&str> = self.table.partition_key().iter().map(|column| column.name.as_str()).collect();
        ensure!(names == key, "token() takes the whole partition key, in order: token({})", key.join(", "));
        let term = self.term(value, &self.spec("partition key token", Type::BigInt))?;
        Ok(if op == Comparison::Eq { TokenTest::Equal(term) } else { TokenTest::Range(bounds(op, term)?) })
    }
}

/// The bounds that an inequality sets.
fn bounds<T>(op: Comparison, value: T) -> Result<Bounds<T>> {
    let bound = Some(Bound { value, inclusive: matches!(op, Comparison::Le | Comparison::Ge) });
    match op {
        Comparison::Gt | Comparison::Ge => Ok(Bounds { lower: bound, upper: None }),
        Comparison::Lt | Comparison::Le => Ok(Bounds { lower: None, upper: bound }),
        Comparison::Eq | Comparison::Ne => {
            Err(Error::Invalid("!= is not supported in WHERE; use < and >, or IN".into()))
        }
    }
}
