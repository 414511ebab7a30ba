//! The terms that an index draws from a row.
//!
//! ```text
//! term = 0x01 the folded text, or one of its tokens     for text
//!      | 0x01 the ordered form of the folded value      for a map's entry, of its key and then of its value
//!      | 0x02 up to three bytes of a token              at each offset, if the index finds substrings
//!      | 0x03                                           in place of those, for a text that is too long
//! ```
//!
//! Unless an index serves ranges, a long value is cut and ends in its MD5. Terms are stored, so a change to any of this,
//! to folding or to an analyzer needs a new [`VERSION`]. Every index is then built again.

use std::borrow::Cow;
use std::sync::Arc;

use md5::{Digest, Md5};
use terrace_storage::{Cell, IndexDefinition, IndexId, IndexShape, Metric, Row, Seconds};

use super::similarity_of;
use crate::functions::Similarity;
use crate::index_folding::Folding;
use crate::keys;
use crate::restrictions::{is_for_vectors, is_ordered};
use crate::schema::{Column, ColumnKind, Index, IndexKind, IndexTarget, Table, expand_user_types};
use crate::syntax::ast::Order;
use crate::text_search::{Analyzer, Mode};
use crate::types::{Type, cells, ordered, packed};

const VERSION: u32 = 1;
pub(super) const VALUE: u8 = 1;
pub(super) const GRAM: u8 = 2;
pub(super) const TOO_LONG: u8 = 3;
pub(super) const GRAM_LEN: usize = 3;
/// How much of a term is kept in front of a digest.
pub(super) const PLAIN_LEN: usize = 96;
/// The longest text that has grams.
const MAX_GRAM_TEXT: usize = 16 << 10;

/// The terms of one index.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    table: &'a Table,
    pub index: &'a Index,
    pub column: &'a Column,
    /// The type of what is indexed; for a map's entries, of their values.
    pub ty: &'a Type,
    pub folding: Folding,
}

/// What [`Terms`] needs besides, and is slower to work out.
#[derive(Clone, Copy, Default)]
pub(super) struct TextRules {
    pub analyzer: Analyzer,
    pub has_grams: bool,
}

impl<'a> Terms<'a> {
    pub fn of(table: &'a Table, index: &'a Index) -> Self {
        let column = index.column_of(table);
        let ty = index.value_types(table).pop().unwrap_or(&column.ty);
        let folding = if index.target == IndexTarget::Entries { Folding::default() } else { Folding::of(index, ty) };
        Self { table, index, column, ty, folding }
    }

    /// A digest of all that decides the terms. A name does not, and a new field of a user type does.
    pub fn id(&self) -> IndexId {
        let Self { table, index, column, .. } = self;
        let mut text = format!("{VERSION} {} {}", column.id.0, expand_user_types(&column.ty));
        text += &serde_json::json!([index.target, index.kind, index.options]).to_string();
        for key in table.clustering().iter().filter(|_| column.kind == ColumnKind::Clustering) {
            text += &expand_user_types(&key.ty).to_string();
        }
        IndexId::of(&text)
    }

    pub fn is_vector(&self) -> bool {
        is_for_vectors(self.index, self.column)
    }

    /// `None` for vectors outside the regular columns. A search by those reads every row.
    pub fn shape(&self) -> Option<IndexShape> {
        Some(match (self.ty, self.column.kind) {
            (Type::Vector { dimension, .. }, kind) if self.is_vector() => {
                let metric = match similarity_of(self.table, self.column) {
                    Similarity::Cosine => Metric::Cosine,
                    Similarity::DotProduct => Metric::DotProduct,
                    Similarity::Euclidean => Metric::Euclidean,
                };
                (kind == ColumnKind::Regular).then_some(IndexShape::Vectors(metric, *dimension))?
            }
            (_, ColumnKind::PartitionKey | ColumnKind::Static) => IndexShape::Partitions,
            (_, ColumnKind::Clustering | ColumnKind::Regular) => IndexShape::Rows,
        })
    }

    /// The definition of the index at `position` among a table's.
    pub(super) fn definition(table: &Arc<Table>, position: usize) -> Option<IndexDefinition> {
        let terms = Terms::of(table, &table.indexes[position]);
        let (id, shape, rules, folding) = (terms.id(), terms.shape()?, terms.text_rules(), terms.folding);
        let (column, ty, table) = (terms.column.clone(), terms.ty.clone(), table.clone());
        let function = move |key: &[u8], row: Option<&Row<'_>>, emit: &mut dyn FnMut(&[u8])| {
            let terms = Terms { table: &table, index: &table.indexes[position], column: &column, ty: &ty, folding };
            terms.for_each_value(key, row, |key, value| terms.emit(&rules, key, value, emit));
        };
        Some(IndexDefinition::new(id, shape, Arc::new(function)))
    }

    pub(super) fn text_rules(&self) -> TextRules {
        if self.index.kind != IndexKind::Sasi || !self.ty.is_text() {
            return TextRules::default();
        }
        let has_grams = Mode::of(&self.index.options).is_ok_and(|mode| mode == Mode::Contains);
        TextRules { analyzer: Analyzer::of(&self.index.options).unwrap_or_default(), has_grams }
    }

    /// Passes on each value to index, expired or not, after the map's key if it is entries that are indexed. What does
    /// not decode is left out; a read reports it.
    pub(super) fn for_each_value(&self, key: &[u8], row: Option<&Row<'_>>, mut take: impl FnMut(Option<&[u8]>, &[u8])) {
        let (table, column) = (self.table, self.column);
        let is_written = |cell: &Cell<'_>| cell.is_live(Seconds::MIN);
        match (column.kind, row) {
            (ColumnKind::PartitionKey, _) => {
                keys::partition_value(table, key, column.position).into_iter().for_each(|value| take(None, value));
            }
            (ColumnKind::Clustering, Some(row)) if row.is_live(Seconds::MIN) => {
                let mut values = Vec::new();
                if keys::clustering_values(table, row.clustering(), row.spelling(), &mut values).is_ok()
                    && let Some(Some(value)) = packed::components(&values).nth(column.position)
                {
                    take(None, value);
                }
            }
            (ColumnKind::Static | ColumnKind::Regular, Some(row)) => {
                let cells = row.cells().take_while(|cell| cell.column <= column.id);
                for cell in cells.filter(|cell| cell.column == column.id).filter(is_written) {
                    let element = match column.ty.is_multi_cell() {
                        true => cells::element(&column.ty, cell.path, cell.value),
                        false => Ok((Cow::default(), cell.value.into())),
                    };
                    match (element, self.index.target) {
                        (Ok((key, _)), IndexTarget::Keys) => take(None, &key),
                        (Ok((key, value)), IndexTarget::Entries) => take(Some(&key), &value),
                        (Ok((_, value)), _) => take(None, &value),
                        (Err(_), _) => {}
                    }
                }
            }
            _ => {}
        }
    }

    fn emit(&self, rules: &TextRules, key: Option<&[u8]>, value: &[u8], emit: &mut dyn FnMut(&[u8])) {
        if self.is_vector() {
            return emit(value);
        } else if self.index.kind != IndexKind::Sasi || !self.ty.is_text() {
            return emit(&self.term(key, &self.folding.apply(value)));
        }
        let mut grams = Vec::new();
        rules.analyzer.tokens(value, |token| {
            emit(&self.term(None, token));
            if rules.has_grams && value.len() <= MAX_GRAM_TEXT {
                grams.extend((0..token.len()).map(|at| gram(&token[at..])));
            }
        });
        grams.sort_unstable();
        grams.dedup();
        grams.iter().for_each(|(bytes, len)| emit(&bytes[..*len]));
        if rules.has_grams && value.len() > MAX_GRAM_TEXT {
            emit(&[TOO_LONG]);
        }
    }

    /// The term of a value that has been folded, or of a token.
    pub(super) fn term(&self, key: Option<&[u8]>, value: &[u8]) -> Vec<u8> {
        let mut term = Vec::with_capacity(value.len() + 8);
        term.push(VALUE);
        if let (Some(key), Type::Map { key: key_type, .. }) = (key, &self.column.ty) {
            ordered::encode(key_type, Order::Ascending, key, &mut term);
        }
        match self.ty.is_text() {
            true => term.extend_from_slice(value),
            false => _ = ordered::encode(self.ty, Order::Ascending, value, &mut term),
        }
        if term.len() > PLAIN_LEN && !is_ordered(self.index, self.column) {
            let digest = Md5::digest(&term);
            term.splice(PLAIN_LEN.., digest);
        }
        term
    }
}

/// The term for the start of `text`, and its length.
pub(super) fn gram(text: &[u8]) -> ([u8; 1 + GRAM_LEN], usize) {
    let (mut term, len) = ([GRAM; 1 + GRAM_LEN], text.len().min(GRAM_LEN));
    term[1..=len].copy_from_slice(&text[..len]);
    (term, 1 + len)
}
