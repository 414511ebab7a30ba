//! The bind markers of a statement that is being prepared.

use std::sync::Arc;

use super::ColumnSpec;
use crate::syntax::ast::Marker;
use crate::types::Type;

/// Collects the specs of a statement's bind markers while it is prepared.
#[derive(Debug, Default)]
pub struct Variables {
    specs: Vec<Option<ColumnSpec>>,
    /// The bytes of the constants that have been computed for the statement, which are limited together.
    pub(super) folded_bytes: usize,
}

impl Variables {
    /// For a statement with this many markers.
    pub fn new(marker_count: usize) -> Variables {
        Variables { specs: vec![None; marker_count], folded_bytes: 0 }
    }

    /// Records what a marker stands for. A named marker keeps its name.
    pub(super) fn add(&mut self, marker: &Marker, receiver: &ColumnSpec) {
        let name = marker.name.as_deref().map_or_else(|| receiver.name.clone(), Arc::from);
        if let Some(slot) = self.specs.get_mut(marker.index) {
            *slot = Some(receiver.with(name, receiver.ty.clone()));
        }
    }

    /// The specs in the order of the markers. One that the statement turned out not to use takes any value.
    pub fn finish(self) -> Vec<ColumnSpec> {
        let (keyspace, table) =
            self.specs.iter().flatten().next().map(|s| (s.keyspace.clone(), s.table.clone())).unzip();
        let (keyspace, table) = (keyspace.unwrap_or_default(), table.unwrap_or_default());
        let unused = ColumnSpec { keyspace, table, name: "[unused]".into(), ty: Type::Blob };
        self.specs.into_iter().map(|spec| spec.unwrap_or_else(|| unused.clone())).collect()
    }
}
