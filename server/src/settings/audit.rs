//! The settings under `audit`.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use terrace_cql::audit::{Category, Filter, Selection};

use super::layers::Layers;
use super::values::{KIB, flag, one_of, path, size};
use crate::access::AuditSettings;

pub fn take(layers: &mut Layers, data_dir: &Path) -> Result<AuditSettings> {
    let filter = Filter {
        categories: Selection {
            included: layers.take("audit.included_categories", categories, "AUTH,DDL,DCL,ADMIN")?,
            excluded: layers.take("audit.excluded_categories", categories, "")?,
        },
        keyspaces: Selection {
            included: layers.take("audit.included_keyspaces", names, "")?,
            excluded: layers.take("audit.excluded_keyspaces", names, "system,system_schema,system_virtual_schema")?,
        },
        users: Selection {
            included: layers.take("audit.included_users", names, "")?,
            excluded: layers.take("audit.excluded_users", names, "")?,
        },
    };
    Ok(AuditSettings {
        filter: layers.take("audit.enabled", flag, false)?.then_some(filter),
        dir: layers.take("audit.dir", path, data_dir.join("audit").display())?,
        max_size: layers.take("audit.max_size", size(64 * KIB..=usize::MAX), "1GiB")? as u64,
    })
}

fn names(list: &str) -> Result<BTreeSet<String>, String> {
    Ok(super::cassandra::names(list).into_iter().collect())
}

fn categories(list: &str) -> Result<BTreeSet<Category>, String> {
    let category =
        |name: &String| one_of(Category::ALL)(name).map_err(|each| format!("a list, with commas, of {each}"));
    names(list)?.iter().map(category).collect()
}
