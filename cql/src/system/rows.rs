//! Dispatches the read of a system table to the function that generates its rows.

use super::builder::{Partition, TableBuilder};
use super::{auth, node, schema_tables, traces};
use crate::Result;
use crate::context::Context;
use crate::schema::{Keyspace, KeyspaceKind, Table};

/// The partitions of a system table that is not [`PerTable`](super::PerTable), in no order. Those
/// whose keys fail `is_wanted` may be left out. `provided` has what the server has given for the table.
pub(crate) fn partitions(
    table: &Table,
    provided: &[serde_json::Value],
    is_wanted: &dyn Fn(&[u8]) -> bool,
    cx: &Context<'_>,
) -> Result<Vec<Partition>> {
    let schema = cx.schema();
    let mut builder = TableBuilder::new(table, cx.now_micros, is_wanted);
    let is_virtual = table.keyspace == "system_virtual_schema";
    // The tables that describe the schema have a partition for each keyspace.
    let mut by_keyspace = |fill: &dyn Fn(&mut TableBuilder<'_>, &Keyspace) -> Result<()>| {
        let listed =
            schema.keyspaces.values().filter(|keyspace| (keyspace.kind == KeyspaceKind::Virtual) == is_virtual);
        listed
            .filter(|keyspace| is_wanted(keyspace.name.as_bytes()))
            .try_for_each(|keyspace| fill(&mut builder, keyspace))
    };
    // Everyone may read the traces, but those of other roles take a grant: their statements have data in them.
    let only_role = || {
        let rights = cx.rights(&schema);
        rights.map(|it| it.filter(|rights| !rights.was_granted_select(table, &schema)).map(|rights| rights.role_id))
    };
    match (table.keyspace.as_str(), table.name.as_str()) {
        ("system_schema", "keyspaces") => by_keyspace(&schema_tables::keyspaces),
        ("system_schema", "types") => by_keyspace(&schema_tables::types),
        ("system_virtual_schema", "keyspaces") => by_keyspace(&schema_tables::virtual_keyspaces),
        ("system", "IndexInfo") => by_keyspace(&|builder, keyspace| node::built_indexes(builder, keyspace, cx)),
        ("system_views", "sai_column_indexes") => {
            by_keyspace(&|builder, keyspace| node::sai_indexes(builder, keyspace, cx))
        }
        ("system_distributed", "view_build_status") => node::view_builds(&mut builder, &schema, cx),
        ("system", "local") => node::local(&mut builder, &schema, cx),
        ("system", "peers") => node::peers(&mut builder, &schema, cx),
        ("system", "peers_v2") => node::peers_v2(&mut builder, &schema, cx),
        ("system", "prepared_statements") => node::prepared_statements(&mut builder, cx),
        ("system_auth", "roles") => auth::roles(&mut builder, &schema.roles, cx.services.authorizer.is_on()),
        ("system_auth", "role_members") => auth::members(&mut builder, &schema.roles),
        ("system_auth", "role_permissions") => auth::permissions(&mut builder, &schema.roles),
        ("system_auth", "resource_role_permissons_index") => auth::grantees(&mut builder, &schema.roles),
        ("system_auth", "identity_to_role") => auth::identities(&mut builder, &schema.roles),
        ("system_traces", "sessions") => traces::sessions(&cx.services.traces, &mut builder, only_role()?),
        ("system_traces", "events") => traces::events(&cx.services.traces, &mut builder, only_role()?),
        _ => provided.iter().try_for_each(|row| super::provided::add(&mut builder, table, row)),
    }?;
    Ok(builder.finish())
}
