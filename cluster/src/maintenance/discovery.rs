//! Finds the nodes that are not where the layout says, as when all have come back on new addresses.
//!
//! While any node is down, this one tells its seeds and one node that is up where it is, and asks them whom they see. Each
//! node then puts its new address in the layout, once the metadata group has a majority.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use crate::ids::NodeId;
use crate::message::Request;
use crate::net::{Connection, ConnectionKind, Credentials, Hello, Peers};
use crate::node_store::NodeStore;

const PERIOD: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

type Addresses = Vec<(NodeId, SocketAddr)>;

pub struct Discovery {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub credentials: Arc<Credentials>,
    pub seeds: Vec<String>,
    /// Where other nodes reach this one.
    pub address: SocketAddr,
}

impl Discovery {
    pub async fn run(self: Arc<Self>) {
        loop {
            if self.peers.all().values().any(|peer| !peer.is_up()) {
                let request = &Request::Locate(self.peers.own_id, self.address);
                let of_seeds = self.seeds.iter().map(|seed| timeout(TIMEOUT, self.ask_seed(seed, request)));
                let _ =
                    tokio::join!(join_all(of_seeds.collect::<Vec<_>>()), timeout(TIMEOUT, self.ask_a_peer(request)));
            }
            sleep(PERIOD).await;
        }
    }

    /// A name may stand for many nodes. Those that are up are not asked as seeds.
    async fn ask_seed(&self, seed: &str, request: &Request) {
        let known: BTreeSet<_> = self.addresses().into_iter().map(|(_, address)| address).collect();
        let hello = Hello { cluster: self.store.layout().cluster, from: self.peers.own_id, ..Hello::default() };
        let ask = |address| async move {
            let connection = Connection::open(address, &self.credentials, hello).await.ok()?;
            connection.call(request).await.ok().map(|addresses| self.learn(addresses))
        };
        let mut addresses = self.credentials.host.resolve(seed).await;
        addresses.retain(|address| !known.contains(address));
        join_all(addresses.into_iter().map(ask).collect::<Vec<_>>()).await;
    }

    async fn ask_a_peer(&self, request: &Request) -> Option<()> {
        let peer =
            fastrand::choice(self.peers.all().values().filter(|peer| peer.is_up()).cloned().collect::<Vec<_>>())?;
        peer.call(ConnectionKind::Requests, request).await.ok().map(|addresses| self.learn(addresses))
    }

    fn learn(&self, addresses: Addresses) {
        for (node, address) in addresses {
            self.peers.get(node).filter(|peer| !peer.is_up()).inspect(|peer| peer.set_address(address));
        }
    }

    /// Takes another node's address, and returns those that this one is sure of.
    pub fn on_locate(&self, node: NodeId, address: SocketAddr) -> Addresses {
        self.peers.get(node).inspect(|peer| peer.set_address(address));
        self.addresses()
    }

    fn addresses(&self) -> Addresses {
        let peers = self.peers.all();
        let others = peers.values().filter(|peer| peer.is_up()).map(|peer| (peer.id(), peer.address()));
        others.chain([(self.peers.own_id, self.address)]).collect()
    }
}
