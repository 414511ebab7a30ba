//! The options of a storage-attached index, and the columns that it can be on.

use super::options::is_boolean;
use super::rules::{MAX_KEYSPACE_NAME, is_plain_name};
use crate::schema::{Index, Table};
use crate::types::Type;
use crate::{Result, ensure, invalid, misconfigured};

const TEXT_OPTIONS: [&str; 3] = ["ascii", "case_sensitive", "normalize"];
const VECTOR_OPTIONS: [(&str, &[&str]); 2] =
    [("optimize_for", &["latency", "recall"]), ("similarity_function", &["cosine", "dot_product", "euclidean"])];
/// These shape Cassandra's search graph. Cassandra also refuses them by default.
const GRAPH_OPTIONS: [&str; 2] = ["construction_beam_width", "maximum_node_connections"];

pub(super) fn check(index: &Index, table: &Table) -> Result<()> {
    let column = index.column_of(table);
    let name = &column.name;
    ensure!(
        is_plain_name(name, MAX_KEYSPACE_NAME),
        "a storage-attached index needs a column whose name has up to {MAX_KEYSPACE_NAME} letters, digits and underscores"
    );
    let types = index.value_types(table);
    for (option, value) in index.options.iter().filter(|(option, _)| *option != "class_name") {
        if TEXT_OPTIONS.contains(&option.as_str()) {
            ensure!(!column.is_primary_key(), "'{option}' cannot be used on {name}, which is in the primary key");
            ensure!(matches!(types[..], [ty] if ty.is_text()), "'{option}' is for text, and {name} is {}", column.ty);
            ensure!(is_boolean(value), "'{option}' is 'true' or 'false', not '{value}'");
        } else if let Some((_, choices)) = VECTOR_OPTIONS.iter().find(|(known, _)| known == option) {
            ensure!(
                matches!(types[..], [Type::Vector { .. }]),
                "'{option}' is for vectors, and {name} is {}",
                column.ty
            );
            let is_known = choices.iter().any(|choice| choice.eq_ignore_ascii_case(value));
            ensure!(is_known, "'{option}' is one of {}, not '{value}'", choices.join(", "));
        } else if GRAPH_OPTIONS.contains(&option.as_str()) {
            return Err(invalid!("'{option}' cannot be set: the graph is tuned to its vectors as it is built"));
        } else {
            return Err(misconfigured!("a storage-attached index has no option '{option}'"));
        }
    }
    ensure!(!types.contains(&&Type::Blob), "a storage-attached index cannot hold blobs; use a plain index on {name}");
    if let [Type::Vector { element, dimension }] = types[..] {
        ensure!(**element == Type::Float, "only vectors of floats can be indexed, and {name} is {}", column.ty);
        let is_cosine = index.options.get("similarity_function").is_none_or(|f| f.eq_ignore_ascii_case("cosine"));
        ensure!(*dimension > 1 || !is_cosine, "cosine needs two dimensions; choose another 'similarity_function'");
    }
    Ok(())
}
