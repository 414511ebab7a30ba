//! The similarity function of a vector index, and which vectors it can score.

use crate::functions::Similarity;
use crate::schema::{Column, Table};
use crate::{Result, ensure};

/// Larger components would overflow when they are squared and summed.
const MAX_COMPONENT: f32 = 1e17;

/// The option `similarity_function` of the index on a vector column.
pub(crate) fn similarity_of(table: &Table, column: &Column) -> Similarity {
    let mut indexes = table.indexes.iter().filter(|index| index.column == column.id);
    let name = indexes.find_map(|index| index.options.get("similarity_function"));
    match name.map(|name| name.to_ascii_lowercase()).as_deref() {
        Some("dot_product") => Similarity::DotProduct,
        Some("euclidean") => Similarity::Euclidean,
        _ => Similarity::Cosine,
    }
}

/// Refuses to store or search for a vector that cannot be scored.
pub(crate) fn check_vector(similarity: Similarity, vector: &[u8]) -> Result<()> {
    let mut components = vector.as_chunks().0.iter().map(|&bytes| f32::from_be_bytes(bytes));
    ensure!(
        components.clone().all(|component| component.abs() <= MAX_COMPONENT),
        "every component of an indexed vector must be a number from -1e17 to 1e17"
    );
    ensure!(
        similarity != Similarity::Cosine || components.any(|component| component != 0.0),
        "a vector of zeros has no cosine similarity; index the column with another similarity_function"
    );
    Ok(())
}
