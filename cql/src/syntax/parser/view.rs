//! The body of `CREATE MATERIALIZED VIEW`.

use nom::Parser;
use nom::combinator::opt;

use super::combinators::tag;
use super::input::{Input, Parse};
use super::names::qualified_name;
use super::relation::where_clause;
use super::select::selectors;
use super::table::{options, primary_key};
use crate::syntax::ast::CreateView;

/// From the view's name on.
pub(super) fn create_view(input: Input<'_>) -> Parse<'_, CreateView> {
    let (input, (name, (), selectors, (), base)) =
        (qualified_name, tag("AS SELECT"), selectors, tag("FROM"), qualified_name).parse(input)?;
    let (input, (relations, primary_key, options)) = (opt(where_clause), primary_key, options).parse(input)?;
    let view = CreateView {
        name,
        base,
        selectors,
        relations: relations.unwrap_or_default(),
        primary_key,
        clustering_order: options.clustering_order,
        compact_storage: options.compact_storage,
        properties: options.properties,
    };
    Ok((input, view))
}
