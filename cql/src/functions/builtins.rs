//! Every native function, by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::resolve::Generic;
use super::{Function, aggregate, arithmetic, collection, convert, masking, math, time, token, vector};
use crate::Result;

/// Makes a generic function for one call.
pub(super) type Factory = fn(&Generic<'_>) -> Result<Function>;

/// The functions with fixed signatures.
#[derive(Default)]
pub(super) struct Builtins(HashMap<String, Vec<Function>>);

impl Builtins {
    pub fn add(&mut self, function: Function) {
        self.0.entry(function.name().to_owned()).or_default().push(function);
    }

    /// Adds a function under its name, and without the underscores, as it was called before Cassandra 5.0.
    pub fn add_with_old_name(&mut self, function: Function) {
        self.add(function.clone().renamed(function.name().replace('_', "")));
        self.add(function);
    }
}

/// The overloads of a function with fixed signatures.
pub(super) fn overloads(name: &str) -> &'static [Function] {
    static BUILTINS: LazyLock<Builtins> = LazyLock::new(|| {
        let mut builtins = Builtins::default();
        for add in [aggregate::add_to, arithmetic::add_to, convert::add_to, math::add_to, time::add_to] {
            add(&mut builtins);
        }
        builtins
    });
    BUILTINS.0.get(name).map_or(&[], Vec::as_slice)
}

/// The factory of the generic function with this name.
pub(super) fn factory(name: &str) -> Option<Factory> {
    Some(match name {
        "token" => token::token,
        "to_json" | "tojson" => convert::to_json,
        "from_json" | "fromjson" => convert::from_json,
        "min" | "max" => aggregate::extreme,
        "map_keys" | "map_values" => collection::map_part,
        "collection_count" => collection::count,
        "collection_min" | "collection_max" | "collection_sum" | "collection_avg" => collection::aggregate,
        "mask_null" | "mask_default" => masking::constant,
        "mask_replace" => masking::replace,
        "mask_inner" | "mask_outer" => masking::partial,
        "mask_hash" => masking::hash,
        "similarity_cosine" | "similarity_euclidean" | "similarity_dot_product" => vector::similarity,
        _ => return None,
    })
}
