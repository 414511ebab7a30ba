//! The system tables that show the state of this node and its peers.

use terrace_storage::Token;

use super::builder::{Datum, TableBuilder, row};
use crate::Result;
use crate::context::{Context, PreparedStatement};
use crate::keys;
use crate::schema::{IndexKind, Keyspace, Schema, Table};
use crate::topology::ring::{self, PARTITIONER};

/// The release that Terrace stands in for. cqlsh warns of any other.
const RELEASE_VERSION: &str = "5.0.0";
const CQL_VERSION: &str = "3.4.7";

/// The address for clients is the one that this client connected to: it is the only one that is sure to reach the node.
pub(super) fn local(builder: &mut TableBuilder<'_>, schema: &Schema, cx: &Context<'_>) -> Result<()> {
    let node = &cx.services.node;
    let (address, port) = (cx.session.local_address.ip(), i32::from(cx.session.local_address.port()));
    let (own, tokens) = cx.topology().local_node(cx.session.local_address);
    row!(builder, ["local"], {
        bootstrapped: "COMPLETED",
        broadcast_address: own.ip(),
        broadcast_port: i32::from(own.port()),
        cluster_name: &node.cluster_name,
        cql_version: CQL_VERSION,
        data_center: &node.datacenter,
        gossip_generation: 0,
        host_id: cx.services.host_id(),
        listen_address: own.ip(),
        listen_port: i32::from(own.port()),
        native_protocol_version: "5",
        partitioner: PARTITIONER,
        rack: &node.rack,
        release_version: RELEASE_VERSION,
        rpc_address: address,
        rpc_port: port,
        schema_version: schema.version,
        tokens: Datum::texts(ring::spell(&tokens)),
    })
}

/// A node that is down is given this one's version of the schema, or drivers would wait for it after every change.
pub(super) fn peers(builder: &mut TableBuilder<'_>, schema: &Schema, cx: &Context<'_>) -> Result<()> {
    cx.topology().peers().into_iter().try_for_each(|peer| {
        row!(builder, [peer.address.ip()], {
            data_center: peer.datacenter,
            host_id: peer.host_id,
            rack: peer.rack,
            release_version: RELEASE_VERSION,
            rpc_address: peer.cql_address.ip(),
            schema_version: peer.schema_version.unwrap_or(schema.version),
            tokens: Datum::texts(ring::spell(&peer.tokens)),
        })
    })
}

pub(super) fn peers_v2(builder: &mut TableBuilder<'_>, schema: &Schema, cx: &Context<'_>) -> Result<()> {
    cx.topology().peers().into_iter().try_for_each(|peer| {
        row!(builder, [peer.address.ip(), i32::from(peer.address.port())], {
            data_center: peer.datacenter,
            host_id: peer.host_id,
            native_address: peer.cql_address.ip(),
            native_port: i32::from(peer.cql_address.port()),
            rack: peer.rack,
            release_version: RELEASE_VERSION,
            schema_version: peer.schema_version.unwrap_or(schema.version),
            tokens: Datum::texts(ring::spell(&peer.tokens)),
        })
    })
}

pub(super) fn prepared_statements(builder: &mut TableBuilder<'_>, cx: &Context<'_>) -> Result<()> {
    for PreparedStatement { id, keyspace, text } in cx.prepared.list() {
        row!(builder, [id.to_vec()], { logged_keyspace: keyspace, query_string: text })?;
    }
    Ok(())
}

pub(super) fn built_indexes(builder: &mut TableBuilder<'_>, keyspace: &Keyspace, cx: &Context<'_>) -> Result<()> {
    let indexes = keyspace.tables.values().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
    indexes
        .filter(|(table, index)| cx.services.indexes.is_built(table, index))
        .try_for_each(|(_, index)| row!(builder, [&keyspace.name, &index.name], {}))
}

pub(super) fn built_view(builder: &mut TableBuilder<'_>, table: &Table, cx: &Context<'_>) -> Result<()> {
    let is_built = table.view().is_some() && cx.services.views.is_built(table);
    if is_built { row!(builder, [&table.keyspace, &table.name], { status_replicated: true }) } else { Ok(()) }
}

/// One node builds a view for all, so they all have the same status.
pub(super) fn view_builds(builder: &mut TableBuilder<'_>, schema: &Schema, cx: &Context<'_>) -> Result<()> {
    let hosts: Vec<_> = cx.topology().peers().iter().map(|peer| peer.host_id).chain([cx.services.host_id()]).collect();
    for view in schema.tables().filter(|table| table.view().is_some()) {
        let (key, is_built) = (keys::composite(&[&view.keyspace, &view.name]), cx.services.views.is_built(view));
        for &host in &hosts {
            row!(builder, [key.clone(), host], { status: if is_built { "SUCCESS" } else { "STARTED" } })?;
        }
    }
    Ok(())
}

pub(super) fn sai_indexes(builder: &mut TableBuilder<'_>, keyspace: &Keyspace, cx: &Context<'_>) -> Result<()> {
    for table in keyspace.tables.values() {
        for index in table.indexes.iter().filter(|index| index.kind == IndexKind::Sai) {
            let (column, is_built) = (index.column_of(table), cx.services.indexes.is_built(table, index));
            let is_string = matches!(index.value_types(table)[..], [ty] if ty.is_text());
            let is_analyzed = is_string && index.options.len() > 1;
            row!(builder, [&keyspace.name, &index.name], {
                analyzer: if is_analyzed { "NonTokenizingAnalyzer" } else { "NoOpAnalyzer" },
                column_name: &column.name,
                is_building: !is_built,
                is_queryable: is_built,
                is_string: is_string,
                table_name: &table.name,
            })?;
        }
    }
    Ok(())
}

/// A node lists its primary ranges, so that the rows of all nodes add up to the table. Tokens are hashes, so each range is
/// taken to hold a share that follows from its width. Each of `range_types` is a value of that column,
/// or empty if the system table has no such column.
pub(super) fn estimates(
    builder: &mut TableBuilder<'_>,
    table: &Table,
    range_types: &[&[&str]],
    cx: &Context<'_>,
) -> Result<()> {
    if table.is_virtual {
        return Ok(());
    }
    let (size, (_, own)) = (cx.store().estimate(table.id), cx.topology().local_node(cx.session.local_address));
    let ranges = ring::primary_ranges(&own, cx.topology().peers().into_iter().flat_map(|peer| peer.tokens));
    let mean = size.bytes.checked_div(size.partitions).unwrap_or(0);
    let up_to =
        |token: Token| ((u128::from(size.partitions) * (u128::from(token.0.abs_diff(i64::MIN)) + 1)) >> 64) as u64;
    for range_type in range_types {
        for &(start, end) in &ranges {
            let (share, start, end) = (up_to(end) - up_to(start), start.0.to_string(), end.0.to_string());
            let clustering = [&[table.name.as_str()], *range_type, &[&start, &end]].concat();
            let clustering: Vec<Datum> = clustering.into_iter().map(Datum::from).collect();
            let values = [("mean_partition_size", mean), ("partitions_count", share)];
            builder.add(
                (&table.keyspace).into(),
                &clustering,
                &values.map(|(name, n)| (name, n.cast_signed().into())),
            )?;
        }
    }
    Ok(())
}
