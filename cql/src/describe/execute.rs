//! The rows of a `DESCRIBE`, page by page.
//!
//! ```text
//! paging state = format:u8 schema version:16 bytes rows already sent:u32
//! ```

use std::net::SocketAddr;

use terrace_storage::Token;

use super::elements::{self, Element};
use super::statements::create_statement;
use crate::context::Context;
use crate::request::{Outcome, Rows};
use crate::schema::{KeyspaceKind, Schema};
use crate::syntax::ast::{Describe, Subject};
use crate::syntax::quote_name;
use crate::topology::ring::PARTITIONER;
use crate::types::{Type, packed};
use crate::{Error, Result, ensure, invalid};

const PAGING_FORMAT: u8 = 1;

/// Runs a `DESCRIBE`, with `current` as the keyspace in use.
pub(crate) fn execute(describe: &Describe, current: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
    let schema = cx.schema();
    let elements = match &describe.subject {
        Subject::Cluster => return cluster(&schema, current, cx).map(Outcome::Rows),
        Subject::Schema { full } => elements::whole_schema(&schema, *full),
        Subject::Keyspaces => elements::keyspaces(&schema),
        Subject::Keyspace { name, only } => {
            let name = name.as_deref().or(current).ok_or_else(|| invalid!("no keyspace is in use; name one"))?;
            let keyspace = schema.keyspace(name)?;
            if *only { vec![Element::Keyspace(keyspace)] } else { elements::whole_keyspace(keyspace) }
        }
        Subject::List(kind) => elements::list(&schema, *kind, current)?,
        Subject::Object(kind, name) => elements::object(&schema, *kind, name, current)?,
        Subject::Name(name) => elements::named(&schema, name, current)?,
    };
    let has_statements = !matches!(describe.subject, Subject::Keyspaces | Subject::List(_));
    let names = ["keyspace_name", "type", "name"].into_iter().chain(has_statements.then_some("create_statement"));
    let mut rows = Rows::with_columns("system", "describe", names.map(|name| (name, Type::Text)));

    let sent = rows_sent(cx.options.paging_state, &schema)?;
    for &element in elements.iter().skip(sent).take(cx.options.page_rows().unwrap_or(usize::MAX)) {
        let [keyspace, kind, name] = element.names();
        let mut values = vec![quote_name(keyspace), kind.into(), quote_name(name)];
        values.extend(has_statements.then(|| create_statement(element, describe.internals).into()));
        rows.push_row(values.iter().map(|value| Some(value.as_bytes())));
    }
    let sent = sent + rows.count;
    if sent < elements.len() {
        rows.paging_state =
            Some([&[PAGING_FORMAT][..], schema.version.as_bytes(), &(sent as u32).to_be_bytes()].concat());
    }
    Ok(Outcome::Rows(rows))
}

fn rows_sent(paging_state: Option<&[u8]>, schema: &Schema) -> Result<usize> {
    let Some(state) = paging_state else { return Ok(0) };
    let Some(([PAGING_FORMAT, version @ ..], sent)) = state.split_last_chunk().filter(|_| state.len() == 21) else {
        return Err(Error::Protocol("this paging state is not from a DESCRIBE on this server".into()));
    };
    ensure!(
        version == schema.version.as_bytes(),
        "the schema has changed since the previous page; run the DESCRIBE again"
    );
    Ok(u32::from_be_bytes(*sent) as usize)
}

/// With a user's keyspace in use, this also says which nodes hold each of its ranges.
fn cluster(schema: &Schema, current: Option<&str>, cx: &Context<'_>) -> Result<Rows> {
    let text = |name, value: &str| (name, Type::Text, value.as_bytes().to_vec());
    let partitioner = PARTITIONER.rsplit('.').next().unwrap_or_default();
    let mut values = vec![
        text("cluster", &cx.services.node.cluster_name),
        text("partitioner", partitioner),
        text("snitch", "DynamicEndpointSnitch"),
    ];
    let keyspace = current.map(|name| schema.keyspace(name)).transpose()?;
    if let Some(keyspace) = keyspace.filter(|keyspace| keyspace.kind == KeyspaceKind::User) {
        let range = |(token, owners): (Token, Vec<SocketAddr>)| {
            let owners = packed::pack_collection(owners.len(), owners.iter().map(|owner| format!("/{owner}")));
            [token.0.to_string().into_bytes(), owners]
        };
        let ownership = cx.topology().range_ownership(&keyspace.name, cx.session.local_address);
        let mut ranges: Vec<_> = ownership.into_iter().map(range).collect();
        ranges.sort();
        let ranges = packed::pack_collection(ranges.len(), ranges.iter().flatten());
        values.push(("range_ownership", Type::map(Type::Text, Type::list(Type::Text)).freeze(), ranges));
    }
    let mut rows = Rows::with_columns("system", "describe", values.iter().map(|(name, ty, _)| (*name, ty.clone())));
    rows.push_row(values.iter().map(|(_, _, value)| Some(value.as_slice())));
    Ok(rows)
}
