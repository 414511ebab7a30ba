//! The primary key of a clause that gives each of its columns one value, without the lists that `IN` needs.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::Restrictions;
use super::restriction::{Operand, Restriction, Test};
use crate::keys::{self, ClusteringKey};
use crate::term::{Env, Evaluated, Term};

impl Restrictions {
    /// Whether the clause is `=` with a marker or a constant for each column of the primary key, and nothing else.
    pub(crate) fn is_one_row(&self) -> bool {
        self.token.is_none()
            && self.others.is_empty()
            && self.partition.len() == self.table.partition_key().len()
            && self.clustering.len() == self.table.clustering().len()
            && self.all().all(|restriction| term_of(restriction).is_some_and(Term::is_plain))
    }

    /// The keys of the row, for a clause that [`Self::is_one_row`]. `None` if a value is not valid.
    #[inline]
    pub(crate) fn one_row<'a>(&'a self, env: Env<'a>) -> Option<(Cow<'a, [u8]>, ClusteringKey)> {
        let mut values = SmallVec::<[_; 4]>::new();
        for restriction in self.partition.iter().chain(&self.clustering) {
            let Ok(Evaluated::Bytes(value)) = term_of(restriction)?.eval(env) else { return None };
            values.push(value);
        }
        let (partition, clustering) = values.split_at(self.partition.len());
        Some((keys::partition_key(partition).ok()?, ClusteringKey::new(&self.table, clustering).ok()?))
    }
}

#[inline]
fn term_of(restriction: &Restriction) -> Option<&Term> {
    let Test::Equal(Operand::Terms(terms)) = &restriction.test else { return None };
    if let [only] = &terms[..] { Some(only) } else { None }
}
