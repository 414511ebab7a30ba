//! Gathers a file's index parts from the pieces that are written to it.

use std::sync::Arc;

use super::info::{AttachmentInfo, PartInfo, SectionInfo};
use super::rows::RowTableBuilder;
use super::terms::TermPartBuilder;
use super::vectors::VectorPartBuilder;
use crate::error::Result;
use crate::health::Health;
use crate::index::{IndexSet, IndexShape};
use crate::model::{KeyRef, Partition, Span};
use crate::sstable::Compression;
use crate::sstable::output::Output;

pub(crate) struct AttachmentBuilder {
    indexes: IndexSet,
    rows: RowTableBuilder,
    parts: Vec<PartBuilder>,
    /// The memory at which the file ends.
    limit: usize,
    /// Given only if graphs are to be built. That takes long, and ends when the database closes.
    health: Option<Arc<Health>>,
}

enum PartBuilder {
    Terms(TermPartBuilder),
    Vectors(VectorPartBuilder),
}

impl AttachmentBuilder {
    /// A builder that leaves vectors without graphs.
    pub fn new(indexes: IndexSet, limit: usize, seed: u64) -> Self {
        let part = |shape| match shape {
            IndexShape::Vectors(metric, dimension) => PartBuilder::Vectors(VectorPartBuilder::new(metric, dimension)),
            IndexShape::Rows | IndexShape::Partitions => PartBuilder::Terms(TermPartBuilder::new(seed)),
        };
        let parts = indexes.iter().map(|index| part(index.shape)).collect();
        Self { indexes, rows: RowTableBuilder::default(), parts, limit, health: None }
    }

    pub fn with_graphs(self, health: Arc<Health>) -> Self {
        Self { health: Some(health), ..self }
    }

    /// Adds the terms of a piece that covers this span. Pieces come in order.
    pub fn add(&mut self, key: KeyRef<'_>, cover: Span<'_>, piece: Partition<'_>) {
        let Self { indexes, rows, parts, .. } = self;
        let head = cover.start.is_empty().then(|| (true, Span::HEAD.start, piece.head()));
        for (is_head, clustering, row) in
            head.into_iter().chain(piece.rows(cover).map(|it| (false, it.clustering(), Some(it))))
        {
            let mut ordinal = None;
            let mut ordinal = || *ordinal.get_or_insert_with(|| rows.ordinal_of(key, clustering));
            for (index, part) in
                indexes.iter().zip(&mut *parts).filter(|(index, _)| index.is_of_partitions() == is_head)
            {
                index.terms_of_row(key.bytes, row.as_ref(), |term| match part {
                    PartBuilder::Terms(terms) => terms.add(term, ordinal()),
                    PartBuilder::Vectors(vectors) => vectors.add(term, &mut ordinal),
                });
            }
        }
    }

    pub fn memory(&self) -> usize {
        let of_part = |part: &PartBuilder| match part {
            PartBuilder::Terms(terms) => terms.memory(),
            PartBuilder::Vectors(vectors) => vectors.memory(),
        };
        self.rows.memory() + self.parts.iter().map(of_part).sum::<usize>()
    }

    pub fn is_full(&self) -> bool {
        self.memory() >= self.limit
    }

    pub(in crate::sstable) fn write(self, output: &mut Output<'_>, compression: Compression) -> Result<AttachmentInfo> {
        let mut info = AttachmentInfo { rows: self.rows.write(output, compression)?, parts: Vec::new() };
        let link = self.health.as_ref().map(|health| || health.check_open());
        for (index, part) in self.indexes.iter().zip(self.parts) {
            let (entries, is_final) = match &part {
                PartBuilder::Terms(terms) => (terms.len(), true),
                PartBuilder::Vectors(vectors) => (vectors.len(), link.is_some() || !vectors.wants_graph()),
            };
            let section = match part {
                _ if entries == 0 => SectionInfo::default(),
                PartBuilder::Terms(terms) => terms.write(output, compression)?,
                PartBuilder::Vectors(vectors) => vectors.write(output, link)?,
            };
            info.parts.push(PartInfo { index: index.id, is_final, entries: entries as u64, section });
        }
        Ok(info)
    }
}
