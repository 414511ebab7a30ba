//! How nodes come and go. Each way is one amendment of the layout, and upkeep does the rest.
//!
//! A node's first start is to `found` a cluster or to `join` one. It may `leave`, or be removed; `rescue` does that when
//! a majority has gone with it.

mod found;
mod join;
mod leave;
mod location;
mod rescue;

use std::net::SocketAddr;
use std::sync::Arc;

pub use found::stand_alone;
pub use location::joined_location;
use terrace_storage::{Change, Command, Record};
use uuid::Uuid;

use crate::depot::{Depot, IDENTITY, LAYOUT};
use crate::entry::Op;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId};
use crate::journal::{Book, Durability, Note, Standing};
use crate::layout::{Amendment, Layout, Node};
use crate::link::Keys;
use crate::{Cluster, Error, Options, Result};

/// Gives the node's identity and its books, which it has from then on. `addresses` are for other nodes and for clients.
pub async fn enter(
    depot: &Arc<Depot>,
    mut books: Vec<Arc<Book>>,
    options: &Options,
    keys: &Keys,
    [address, cql_address]: [SocketAddr; 2],
) -> Result<(NodeId, Node, Vec<Arc<Book>>)> {
    let (rack, tier) = (options.node.rack.clone(), options.tier);
    let capacity = options.capacity.unwrap_or_else(|| depot.database.disk_size());
    let node = Node { host_id: Uuid::new_v4(), address, cql_address, rack, tier, capacity, is_leaving: false };
    if books.is_empty() {
        stand_alone(&depot.database).await?;
        books = match join::apply(depot, options, keys, &node).await? {
            Some((id, layout)) => {
                let seat = layout.meta.seat_of(id).unwrap_or_default();
                let standing = Standing::new(GroupId::META, seat, Default::default(), &[]);
                settle_in(depot, id, layout, Vec::new(), vec![standing]).await?
            }
            None => found::found(depot, options, node.clone()).await?,
        };
    }
    let metadata = depot.database.metadata();
    let damaged = || Error::Failed("the record of this node's cluster is damaged, or of a later release".into());
    let id: NodeId = metadata.get(IDENTITY).and_then(|bytes| crate::decode_stored(bytes)).ok_or_else(damaged)?;
    let layout: Layout = metadata.get(LAYOUT).and_then(|bytes| crate::decode_stored(bytes)).ok_or_else(damaged)?;
    let known = layout.nodes.get(&id).ok_or(Error::Removed)?.clone();
    let fixed = [
        ("cluster_name", &options.node.cluster_name, &layout.name),
        ("datacenter", &options.node.datacenter, &layout.datacenter),
        ("rack", &options.node.rack, &known.rack),
        ("cluster.tier", &tier.name().into(), &known.tier.name().into()),
    ];
    if let Some((key, given, stored)) = fixed.into_iter().find(|(_, given, stored)| given != stored) {
        refuse!("{key} is {given:?}, but this node joined its cluster with {stored:?}; set that again");
    }
    depot.set_layout(layout);
    Ok((id, Node { host_id: known.host_id, ..node }, books))
}

/// Makes a database a node's, in one step.
async fn settle_in(
    depot: &Arc<Depot>,
    id: NodeId,
    layout: Layout,
    mut changes: Vec<Change>,
    standings: Vec<Standing>,
) -> Result<Vec<Arc<Book>>> {
    changes.push(Change::PutMetadata(IDENTITY.into(), crate::encode_stored(&id, 0)));
    changes.push(Change::PutMetadata(LAYOUT.into(), crate::encode_stored(&layout, 0)));
    let notes = standings.iter().map(|standing| Note::Standing(standing.clone()).record());
    let records = std::iter::once(Record::Command(Command(changes))).chain(notes).collect();
    depot.journal.record(records, None, Durability::Synced).await?;
    let books: Vec<_> = standings.into_iter().map(|standing| Book::new(depot.clone(), standing)).collect();
    // A book learns where its standing is by writing it.
    for book in &books {
        book.record_standing().await?;
    }
    Ok(books)
}

impl Cluster {
    /// Makes an amendment to the latest layout, and again if another got in first. Gives the layout that it was made on.
    async fn amend(&self, make: impl Fn(&Layout) -> Result<Amendment>) -> Result<Arc<Layout>> {
        loop {
            self.catch_up_on_layout().await?;
            let layout = self.depot.layout_full();
            match self.propose_to_all(Op::Amend(make(&layout)?.into())).await {
                Err(terrace_cql::Error::Outdated) => {}
                outcome => return Ok(outcome.map(|()| layout)?),
            }
        }
    }
}

impl Layout {
    fn node_with(&self, host_id: Uuid) -> Result<NodeId> {
        let Some((&id, _)) = self.nodes.iter().find(|(_, node)| node.host_id == host_id) else {
            refuse!("no node of the cluster has the host id {host_id}; see `terrace admin status`");
        };
        Ok(id)
    }
}
