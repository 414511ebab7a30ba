//! Which `WHERE` clauses are refused, and which need `ALLOW FILTERING`.
//!
//! Applications depend on both answers, so these are Cassandra's rules even where Terrace could do more.

use super::restriction::{Restriction, Test};
use super::{Restrictions, SelectTraits, StatementKind, width};
use crate::schema::{Column, Index, IndexKind};
use crate::types::Type;
use crate::{Result, ensure, invalid};

/// Tools recognise this error by its last words.
const NEEDS_FILTERING: &str = "Cannot execute this query as it might involve data filtering, so its cost is \
    unpredictable. Restrict the primary key in order, or create an index, or use ALLOW FILTERING";

impl Restrictions {
    pub(super) fn check_write(&self, kind: StatementKind, only_static: bool) -> Result<()> {
        ensure!(
            !self.all().any(Restriction::is_filter),
            "a write cannot use CONTAINS or LIKE; name rows by their primary key"
        );
        if let Some(other) = self.others.first() {
            return Err(invalid!("{} is not in the primary key; to test it, use IF", self.first_column(other).name));
        }
        self.check_all_restricted(self.table.partition_key(), 0)?;
        ensure!(
            !self.partition.iter().any(Restriction::is_range),
            "a write must restrict the partition key by = or IN"
        );
        ensure!(
            !(only_static && self.has_clustering()),
            "the statement changes only static columns, so it cannot restrict clustering columns"
        );
        if kind == StatementKind::Update {
            ensure!(
                !self.clustering.iter().any(Restriction::is_range),
                "UPDATE must restrict clustering columns by = or IN"
            );
            if !only_static {
                let needed =
                    if self.table.is_dense() { &self.table.clustering()[..1] } else { self.table.clustering() };
                self.check_all_restricted(needed, self.table.partition_key().len())?;
            }
        }
        self.check_clustering_has_no_gap()
    }

    pub(super) fn check_read(&mut self, traits: SelectTraits) -> Result<()> {
        let table = &*self.table;
        let clustering_indexed = self.clustering.iter().any(|it| it.is_indexed(table));
        let indexed = traits.nearest.is_some() || self.all().any(|it| it.is_indexed(table));

        if self.partition.is_empty() {
            self.is_scan = true;
            self.uses_index = indexed && self.token.is_none();
        } else if self.partition_needs_filtering() {
            (self.is_scan, self.uses_index) = (true, indexed);
        }
        self.filters_partition = self.uses_index || self.partition_needs_filtering();

        ensure!(
            !(traits.only_static && self.has_clustering()),
            "the statement selects only static columns, so it cannot restrict clustering columns"
        );
        let clustering_needs_filtering = self.clustering_needs_filtering();
        if clustering_needs_filtering && !indexed && !traits.allow_filtering {
            self.check_clustering_has_no_gap()?;
            ensure!(!self.clustering.iter().any(Restriction::is_contains), "{NEEDS_FILTERING}");
        }
        self.uses_index |= (clustering_needs_filtering && indexed) || (self.is_scan && clustering_indexed);
        self.filters_clustering = self.uses_index || clustering_needs_filtering;

        match traits.nearest {
            Some(position) => self.check_nearest(&table.columns()[position])?,
            None => self.check_vectors()?,
        }
        self.uses_index |= indexed && (traits.nearest.is_some() || !self.others.is_empty());
        ensure!(
            !(self.uses_index && self.has_partition_in()),
            "an indexed column cannot be restricted together with IN on the partition key; query each partition apart"
        );
        ensure!(traits.allow_filtering || !self.needs_filtering(traits), "{NEEDS_FILTERING}");
        Ok(())
    }

    /// Whether the query may read rows only to discard them.
    fn needs_filtering(&self, traits: SelectTraits) -> bool {
        if !self.is_scan && !self.uses_index {
            return !self.others.is_empty();
        }
        let filtered: Vec<&Restriction> = (self.partition.iter().filter(|_| self.filters_partition))
            .chain(self.clustering.iter().filter(|_| self.filters_clustering))
            .chain(&self.others)
            .collect();
        if filtered.is_empty() && traits.nearest.is_none() {
            return self.has_clustering();
        }
        if filtered.iter().any(|it| it.has_negation()) {
            return true;
        }
        // Storage-attached indexes work together. A legacy or a SASI index works alone, and for one element.
        let (attached, legacy): (Vec<&Index>, Vec<&Index>) =
            self.table.indexes.iter().partition(|index| index.kind == IndexKind::Sai);
        let all_served_by = |group: &[&Index]| {
            filtered.iter().all(|it| {
                it.columns.clone().all(|at| group.iter().any(|index| it.is_served_at(at, index, &self.table)))
            })
        };
        let one_element = filtered.iter().all(|it| !matches!(&it.test, Test::Contains(members) if members.len() > 1));
        let by_legacy = one_element && traits.nearest.is_none() && legacy.chunks(1).any(all_served_by);
        !(by_legacy || all_served_by(&attached))
    }

    fn partition_needs_filtering(&self) -> bool {
        !self.partition.is_empty()
            && (self.partition.len() < self.table.partition_key().len()
                || self.partition.iter().any(|it| it.is_range() || it.is_filter()))
    }

    fn clustering_needs_filtering(&self) -> bool {
        let (prefix, inequality) = self.clustering_bounds();
        prefix.len() + usize::from(inequality.is_some()) < self.clustering.len()
    }

    /// Without filtering, an inequality must be on the last of the clustering columns restricted.
    pub(super) fn check_inequality_is_last(&self, new: &Restriction) -> Result<()> {
        let Some(last) = self.clustering.last() else { return Ok(()) };
        let (earlier, later) = if last.columns.start < new.columns.start { (last, new) } else { (new, last) };
        ensure!(
            !earlier.is_range() || earlier.columns.start == later.columns.start,
            "{} cannot be restricted, because {} comes before it in the primary key and is restricted by an inequality",
            self.first_column(later).name,
            self.first_column(earlier).name
        );
        Ok(())
    }

    fn check_clustering_has_no_gap(&self) -> Result<()> {
        for (at, restriction) in self.clustering.iter().enumerate() {
            let (expected, column) = (width(&self.clustering[..at]), self.first_column(restriction));
            ensure!(
                column.position == expected,
                "{} cannot be restricted unless {}, which comes before it in the primary key, is too",
                column.name,
                self.table.clustering()[expected].name
            );
        }
        Ok(())
    }

    /// `columns` start at `offset` among the table's.
    fn check_all_restricted(&self, columns: &[Column], offset: usize) -> Result<()> {
        let is_missing = |column: &&Column| !self.columns().any(|at| at == offset + column.position);
        let missing: Vec<&str> = columns.iter().filter(is_missing).map(|column| column.name.as_str()).collect();
        ensure!(missing.is_empty(), "part of the primary key is missing; also restrict {}", missing.join(", "));
        Ok(())
    }

    fn check_nearest(&self, vector: &Column) -> Result<()> {
        ensure!(
            matches!(&vector.ty, Type::Vector { element, .. } if **element == Type::Float),
            "ANN OF needs a vector of floats, but {} is of type {}",
            vector.name,
            vector.ty
        );
        ensure!(
            self.table.indexes.iter().any(|index| index.column == vector.id && index.kind == IndexKind::Sai),
            "ANN OF needs an index; CREATE INDEX ON {} ({}) USING 'sai'",
            self.table.name,
            vector.name
        );
        let lacks_index =
            |it: &Restriction| !self.table.columns()[it.columns.clone()].iter().all(|c| self.has_index(c));
        let narrows_partition = self.has_partition() && !self.clustering_needs_filtering();
        ensure!(
            !self.partition_needs_filtering()
                && !self.others.iter().any(lacks_index)
                && (narrows_partition || !self.clustering.iter().any(lacks_index)),
            "with ANN OF, every restricted column needs an index, unless it is in a prefix of the primary key"
        );
        ensure!(
            !self.others.iter().any(|other| self.first_column(other).id == vector.id),
            "{} cannot be both restricted and ordered by ANN OF",
            vector.name
        );
        Ok(())
    }

    fn check_vectors(&self) -> Result<()> {
        let clustering = self.clustering.iter().filter(|_| self.is_scan || self.filters_clustering);
        // A legacy index on a clustering column serves equality, as for any other type.
        let clustering = clustering.filter(|it| {
            self.table
                .indexes
                .iter()
                .any(|index| index.column == self.first_column(it).id && index.kind == IndexKind::Sai)
        });
        let mut columns = clustering.chain(&self.others).map(|it| self.first_column(it));
        match columns.find(|column| matches!(column.ty, Type::Vector { .. })) {
            Some(column) if self.has_index(column) => {
                Err(invalid!("{0} has a vector index, which serves only ORDER BY {0} ANN OF", column.name))
            }
            _ => Ok(()),
        }
    }

    fn has_index(&self, column: &Column) -> bool {
        self.table.indexes.iter().any(|index| index.column == column.id)
    }

    fn first_column(&self, restriction: &Restriction) -> &Column {
        &self.table.columns()[restriction.columns.start]
    }
}
