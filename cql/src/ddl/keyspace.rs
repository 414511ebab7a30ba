//! `CREATE KEYSPACE` and `ALTER KEYSPACE`.

use super::options::Reader;
use super::replication;
use crate::context::Context;
use crate::schema::{Draft, Keyspace, KeyspaceKind, OptionMap};
use crate::syntax::ast::Properties;
use crate::{Error, Result, ensure};

const OPTIONS: &[&str] = &["durable_writes", "replication"];

pub(super) fn create(
    draft: &mut Draft<'_>,
    name: &str,
    properties: &Properties,
    guarded: bool,
    cx: &Context<'_>,
) -> Result<()> {
    let options = Reader::new(properties, OPTIONS)?;
    ensure!(
        options.map("replication")?.is_some(),
        "a keyspace needs WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': 1}} or the like"
    );
    if draft.keyspace().is_some() {
        return if guarded { Ok(()) } else { Err(Error::AlreadyExists { keyspace: name.into(), table: "".into() }) };
    }
    set_options(draft.keyspace().insert(Keyspace::new(name, KeyspaceKind::User, OptionMap::new())), &options, cx)
}

pub(super) fn alter(keyspace: &mut Keyspace, properties: &Properties, cx: &Context<'_>) -> Result<()> {
    set_options(keyspace, &Reader::new(properties, OPTIONS)?, cx)
}

fn set_options(keyspace: &mut Keyspace, options: &Reader<'_>, cx: &Context<'_>) -> Result<()> {
    options.set("durable_writes", &mut keyspace.durable_writes)?;
    let is_new = keyspace.replication.is_empty();
    if let Some(written) = options.map("replication")?.filter(|written| is_new || !written.is_empty()) {
        let factor;
        (keyspace.replication, factor) =
            replication::resolve(written, &keyspace.replication, &cx.services.node.datacenter)?;
        if keyspace.kind == KeyspaceKind::User
            && let Some(holder) = cx.topology().replication_limit(factor as usize)
        {
            cx.warn(format!(
                "Keyspace {} has replication factor {factor}, but {holder}, and serves every consistency level from that",
                keyspace.name
            ));
        }
    }
    Ok(())
}
