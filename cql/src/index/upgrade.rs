//! Rebuilds the indexes whose text an earlier release folded differently.
//!
//! An index that folds text keeps its progress under `folded/ID`. Earlier releases know only `index/ID`, so such an
//! index with a record there is *outdated*: it counts as not built, and its queries scan the table. Its old entries do
//! no harm, since every candidate is checked.

use super::build::plain_key;
use crate::Store;
use crate::index_folding::Folding;
use crate::schema::Index;
use crate::types::Type;

pub(super) fn folds_text(index: &Index) -> bool {
    Folding::of(index, &Type::Text).changes_text()
}

pub(super) fn is_outdated(store: &dyn Store, index: &Index) -> bool {
    folds_text(index) && store.metadata_entry(&plain_key(index.id)).is_some()
}
