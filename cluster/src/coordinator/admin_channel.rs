//! Carries the messages by which one node's admin port asks the other nodes. It does not look into them.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use terrace_storage::store::{Error, MessageHandler, Result};
use tokio::time::timeout;

use crate::ids::NodeId;
use crate::message::{RemoteError, Request};
use crate::net::{ConnectionKind, Peers};
use crate::node_store::NodeStore;

pub struct AdminChannel {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub handler: OnceLock<MessageHandler>,
}

impl AdminChannel {
    pub async fn handle(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        self.handler.get().ok_or_else(|| Error::Overloaded("it is starting".into()))?(message).await
    }

    /// The answer of every other node, by its CQL address. Unlike a broadcast, it asks a node whose disk hangs too.
    pub async fn ask_others(&self, message: Vec<u8>, limit: Duration) -> Vec<(SocketAddr, Result<Vec<u8>>)> {
        let (request, layout) = (&Request::Admin(message.into()), self.store.layout_owned());
        let ask = |node: NodeId, address: SocketAddr| async move {
            let call = self.peers.call::<Result<Bytes, RemoteError>>(node, ConnectionKind::Requests, request);
            let answer = match timeout(limit, call).await {
                Ok(Ok(answer)) => answer.map(Vec::from).map_err(Error::from),
                _ => Err(Error::Overloaded("it does not answer".into())),
            };
            (address, answer)
        };
        let others = layout.nodes.iter().filter(|(id, _)| **id != self.peers.own_id);
        let calls: Vec<_> = others.map(|(&id, node)| ask(id, node.cql_address)).collect();
        join_all(calls).await
    }
}
