//! The `WHERE` clause of `SELECT`, `UPDATE` and `DELETE`.
//!
//! Preparing one sorts its relations into partition key, clustering key and the rest (`relation`, `restriction`),
//! and refuses what Cassandra refuses (`rules`). With values bound, it names partitions (`partitions`), ranges of
//! rows within them (`ranges`), and the conditions that are left to check row by row (`filter`). A `SELECT` goes
//! through the `product` of its `IN` lists only as far as its page reaches. Most writes name `one_row`.

mod filter;
mod indexed;
mod one_row;
mod partitions;
mod product;
mod ranges;
mod relation;
mod restriction;
mod rules;

use std::sync::Arc;

pub(crate) use filter::{Check, Condition};
pub(crate) use indexed::{is_for_vectors, is_ordered, serves};
pub(crate) use partitions::NamedKeys;
pub use partitions::PartitionKeys;
pub(crate) use ranges::RangeCursor;
pub use ranges::Ranges;
pub(crate) use relation::Binder;
use relation::{Restricted, TokenTest};
pub(crate) use restriction::Operator;
use restriction::{Restriction, Test};

pub use crate::compat::restrictions::*;
use crate::schema::{ColumnKind, Schema, Table};
use crate::syntax::ast::Relation;
use crate::term::Variables;
use crate::term::{Env, EvalBudget};
use crate::{Result, ensure, invalid};

/// The writes that have a `WHERE` clause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatementKind {
    /// `UPDATE`, which names whole rows.
    Update,
    /// `DELETE`, which may name ranges of them.
    Delete,
}

/// A `WHERE` clause that fits its table and its statement.
#[derive(Debug)]
pub struct Restrictions {
    table: Arc<Table>,
    token: Option<TokenTest>,
    /// Each of these three is in the order of the table's columns, and restricts a column at most once.
    partition: Vec<Restriction>,
    clustering: Vec<Restriction>,
    others: Vec<Restriction>,
    /// Whether the clause belongs to a `SELECT`.
    is_read: bool,
    /// Whether partitions are searched for rather than named.
    is_scan: bool,
    /// Whether Cassandra would read through an index. Several of its rules depend on that.
    uses_index: bool,
    /// Whether the restrictions on each part of the primary key are among the conditions checked row by row.
    filters_partition: bool,
    filters_clustering: bool,
}

impl Restrictions {
    /// Checks the `WHERE` clause of a write. `only_static` says that it changes static columns and no others.
    pub fn prepare(
        table: &Arc<Table>,
        relations: &[Relation],
        kind: StatementKind,
        only_static: bool,
        schema: &Schema,
        variables: &mut Variables,
    ) -> Result<Self> {
        let this = Self::collect(table, relations, &mut Binder { table, schema, variables }, |_| false)?;
        this.check_write(kind, only_static)?;
        Ok(this)
    }

    /// Checks the `WHERE` clause of a `SELECT`.
    pub(crate) fn prepare_read(
        table: &Arc<Table>,
        relations: &[Relation],
        traits: SelectTraits,
        binder: &mut Binder<'_>,
    ) -> Result<Self> {
        let may_filter = |restriction: &Restriction| traits.allow_filtering || restriction.is_indexed(table);
        let mut this = Self::collect(table, relations, binder, may_filter)?;
        this.is_read = true;
        this.check_read(traits)?;
        Ok(this)
    }

    fn collect(
        table: &Arc<Table>,
        relations: &[Relation],
        binder: &mut Binder<'_>,
        may_filter: impl Fn(&Restriction) -> bool,
    ) -> Result<Self> {
        let mut this = Self {
            table: table.clone(),
            token: None,
            partition: Vec::new(),
            clustering: Vec::new(),
            others: Vec::new(),
            is_read: false,
            is_scan: false,
            uses_index: false,
            filters_partition: false,
            filters_clustering: false,
        };
        for relation in relations {
            match binder.relation(relation)? {
                Restricted::Token(test) => this.add_token(test)?,
                Restricted::Columns(new) => match table.columns()[new.columns.start].kind {
                    ColumnKind::PartitionKey => add(&mut this.partition, new, table)?,
                    ColumnKind::Clustering => {
                        if !may_filter(&new) {
                            this.check_inequality_is_last(&new)?;
                        }
                        add(&mut this.clustering, new, table)?;
                    }
                    ColumnKind::Static | ColumnKind::Regular => add(&mut this.others, new, table)?,
                },
            }
        }
        Ok(this)
    }

    fn add_token(&mut self, new: TokenTest) -> Result<()> {
        match (&mut self.token, new) {
            (None, new) => self.token = Some(new),
            (Some(TokenTest::Range(ours)), TokenTest::Range(theirs)) => ours.merge(theirs, "the token")?,
            _ => return Err(invalid!("the token cannot be restricted by = and by another relation; keep one")),
        }
        Ok(())
    }

    /// Whether the partition key is restricted by `IN`, with a marker or with other than one value.
    pub fn has_partition_in(&self) -> bool {
        !(self.is_scan && self.token.is_some()) && self.partition.iter().any(Restriction::is_in)
    }

    /// Whether a clustering column is restricted by `IN`.
    pub fn has_clustering_in(&self) -> bool {
        self.clustering.iter().any(Restriction::is_in)
    }

    /// How many combinations the `IN` lists make: those on the partition key, and those on the clustering key. A key without
    /// any has none.
    pub(crate) fn in_combinations(&self, env: Env<'_>) -> Result<[usize; 2]> {
        let count = |restrictions: &[Restriction]| {
            let mut lists = restrictions.iter().filter(|restriction| restriction.is_in());
            let product = lists.try_fold(None, |product: Option<usize>, list| {
                let length = list.choices(&self.table, env, &mut EvalBudget::default())?.len();
                Ok::<_, crate::Error>(Some(product.unwrap_or(1).saturating_mul(length)))
            });
            product.map(Option::unwrap_or_default)
        };
        Ok([count(&self.partition)?, count(&self.clustering)?])
    }

    /// Whether any clustering column is restricted.
    pub fn has_clustering(&self) -> bool {
        !self.clustering.is_empty()
    }

    /// Whether `=` or `IN` restricts every clustering column, if the table has any.
    pub fn names_rows(&self) -> bool {
        width(&self.clustering) == self.table.clustering().len()
            && !self.clustering.iter().any(|restriction| restriction.is_range() || restriction.is_filter())
    }

    /// Whether the partition key, or its token, is restricted at all.
    pub(crate) fn has_partition(&self) -> bool {
        self.token.is_some() || !self.partition.is_empty()
    }

    /// Whether a regular column is restricted.
    pub(crate) fn has_regular(&self) -> bool {
        self.others.iter().any(|other| self.table.columns()[other.columns.start].kind == ColumnKind::Regular)
    }

    /// Whether partitions are searched for rather than named.
    pub(crate) fn is_scan(&self) -> bool {
        self.is_scan
    }

    /// Whether an index serves one of the restrictions.
    pub(crate) fn uses_index(&self) -> bool {
        self.uses_index
    }

    /// Whether the column at `position` of the table is restricted by `=`.
    pub(crate) fn is_equal(&self, position: usize) -> bool {
        self.all().any(|it| it.columns.contains(&position) && matches!(it.test, Test::Equal(_)))
    }

    /// Which of the table's columns are restricted.
    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> {
        self.all().flat_map(|restriction| restriction.columns.clone())
    }

    /// Like [`Self::columns`], with those whose token is restricted.
    pub(crate) fn tested_columns(&self) -> impl Iterator<Item = usize> {
        self.columns().chain((0..self.table.partition_key().len()).filter(|_| self.token.is_some()))
    }

    fn all(&self) -> impl Iterator<Item = &Restriction> {
        self.partition.iter().chain(&self.clustering).chain(&self.others)
    }
}

/// What the rest of a `SELECT` means for its `WHERE` clause.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SelectTraits {
    pub allow_filtering: bool,
    /// Whether the statement selects static columns and, apart from the partition key, no others.
    pub only_static: bool,
    /// The position in the table of the column of `ANN OF`.
    pub nearest: Option<usize>,
}

/// Adds a restriction to those on one part of the table.
fn add(restrictions: &mut Vec<Restriction>, new: Restriction, table: &Table) -> Result<()> {
    let first = restrictions.partition_point(|old| old.columns.end <= new.columns.start);
    let shared = restrictions[first..].iter().take_while(|old| old.columns.start < new.columns.end).count();
    ensure!(shared <= 1, "the columns of a tuple cannot also be restricted one by one");
    match shared {
        0 => restrictions.insert(first, new),
        _ => restrictions[first].merge(new, table)?,
    }
    Ok(())
}

/// How many columns these restrict.
fn width(restrictions: &[Restriction]) -> usize {
    restrictions.iter().map(|restriction| restriction.columns.len()).sum()
}
