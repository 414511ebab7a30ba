//! Seeded mutations of the messages between nodes. Each is decoded, and a running node serves those that only ask.
//!
//! A message that orders a change, such as Raft's, is only decoded: a node that knows the secret may order any.
//! `TERRACE_FUZZ_RUNS` sets the number of mutations.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use terrace_cql::{Engine, NodeInfo, Session};
use terrace_storage::{
    Env, IndexId, MemoryFs, Nearest, PartitionKey, Read, RowKey, RowSelection, Scan, Search, TermCondition, TermRange,
    Token,
};
use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::Cluster;
use crate::entry::{Payload, Vote};
use crate::hints::HintBatch;
use crate::message::{
    Freshness, JoinRequest, JoinResponse, NodeReport, Query, RaftRequest, RaftResponse, ReplicaRequest,
    ReplicaResponse, ReplicaResult, Request,
};
use crate::{HintOptions, HintRecipients, Options, RecoveredNode, Tier, encode};

/// A request may wait, as for an entry that does not exist.
const PATIENCE: Duration = Duration::from_millis(5);
const SCRIPT: [&str; 7] = [
    "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
    "CREATE TABLE ks.t (k int, c text, s int STATIC, v int, e vector<float, 2>, m map<int, text>, PRIMARY KEY (k, c))",
    "CREATE INDEX ON ks.t (v) USING 'sai'",
    "CREATE INDEX ON ks.t (e) USING 'sai'",
    "INSERT INTO ks.t (k, c, s, v, e, m) VALUES (1, 'a', 2, 3, [1, 2], {4: 'five'}) USING TTL 100000",
    "DELETE FROM ks.t WHERE k = 1 AND c > 'x'",
    "INSERT INTO ks.t (k, c, v) VALUES (2, 'b', 3)",
];

async fn start() -> (Arc<Cluster>, Arc<Engine>) {
    let (socket, address) = (TcpSocket::new_v4().unwrap(), SocketAddr::from(([127, 0, 0, 1], 0)));
    socket.bind(address).unwrap();
    let second = Duration::from_secs(1);
    let options = Options {
        listen: socket.local_addr().unwrap(),
        client_address: None,
        seeds: Vec::new(),
        secret: "fuzz".into(),
        tls: false,
        tier: Tier::Hdd,
        capacity: Some(1),
        hints: HintOptions { to: HintRecipients::All, period: second, entries: 100, share: 100, warm_up: second },
        slices: 1,
        replace: None,
        log_size: 1 << 30,
        request_timeout: 60 * second,
        max_mutation_size: 1 << 20,
        node: NodeInfo::default(),
    };
    let storage = terrace_storage::Options {
        ssd_cache_size: 0,
        log_segment_size: 1 << 20,
        ..terrace_storage::Options::new("data")
    };
    let files = RecoveredNode::open(storage, Env { fs: Arc::new(MemoryFs::default()), ..Env::system() }).unwrap();
    let cluster = Cluster::start(files, options, socket, address).await.unwrap();
    let engine = Engine::open(cluster.clone(), NodeInfo::default()).await.unwrap();
    cluster.serve(&engine);
    (cluster, engine)
}

async fn run(engine: &Engine, statement: &str) {
    let address = ([127, 0, 0, 1], 1).into();
    engine.query(&Session::new(address, address), statement, &terrace_cql::Options::default()).await.unwrap();
}

/// Valid requests and responses, with the node's own log, layout and rows.
async fn valid_messages(cluster: &Cluster) -> Vec<Vec<u8>> {
    let (parts, mut requests) = (&cluster.components, Vec::new());
    let (layout, replicas) = (parts.store.layout_owned(), parts.replicas.all_owned());
    for (&group, replica) in replicas.iter() {
        for entry in replica.log.read(1..replica.log.first_unapplied(), usize::MAX).await.unwrap() {
            if let Payload::Op(op) = entry.payload.clone() {
                requests.push(Request::Replica(group, ReplicaRequest::Propose(op, Some(1))));
            }
            let (vote, id) = (Vote { term: entry.id.term, is_committed: true }, Some(entry.id));
            let append =
                RaftRequest::Append { vote, previous: id, entries: vec![entry], committed: id, acknowledged: id };
            requests.push(Request::Raft(group, replica.log.replica_id, append));
        }
    }
    let (&group, &table) = (replicas.keys().next_back().unwrap(), layout.tables.keys().next_back().unwrap());
    let (key, slice, last_token) = (PartitionKey::new(&1_i32.to_be_bytes()), RowSelection::default(), Token::MAX);
    let read = Read { table, key: key.clone(), slice: slice.clone(), bypass_cache: false };
    let from = RowKey { key: PartitionKey::before(Token::MIN), clustering: Default::default() };
    let scan = Scan { table, from: from.key.clone(), last_token, slice: slice.clone() };
    let mut queries =
        vec![Query::Read(read.clone()), Query::Around { read: read.clone(), only_if_new: false }, Query::Scan(scan)];
    for index in (0..4).map(IndexId) {
        let conditions = vec![TermCondition { index, ranges: vec![TermRange::prefix(&[])] }];
        let search =
            Search { table, from: from.clone(), last_token, conditions, slice: slice.clone(), bypass_cache: false };
        let among = Search { conditions: Vec::new(), ..search.clone() };
        queries.extend([Query::Search(search), Query::Nearest(Nearest { among, index, vector: vec![1; 8] })]);
    }
    let mut of_replica = Vec::from_iter(queries.into_iter().map(|query| ReplicaRequest::Query(query, Freshness::Any)));
    of_replica.extend([
        ReplicaRequest::Latch(vec![(table, key.token())]),
        ReplicaRequest::Export { index: 1, depth: 0 },
        ReplicaRequest::WaitApplied(1),
        ReplicaRequest::Inspect,
        ReplicaRequest::ConfirmTerm,
    ]);
    let mut messages = vec![
        encode(&parts.status.node_report()),
        encode(&JoinResponse::Granted(parts.peers.own_id, Box::new((*layout).clone()))),
    ];
    for request in of_replica {
        let response = parts.replicas.handle(group, request.clone()).await;
        if let Ok(ReplicaResponse::Exported(slice)) = &response {
            let file = slice.tables[0].files[0].number;
            requests.push(Request::ReadExport { export: slice.id, table, file, offset: 0, length: 16 });
        }
        messages.push(encode(&response));
        requests.push(Request::Replica(group, request));
    }
    let mut hints = HintBatch::default();
    (hints.ranges, hints.len) = (vec![read], usize::MAX / 2);
    let (cluster_name, datacenter, node) = ("c".into(), "d".into(), cluster.own.clone());
    requests.extend([
        Request::Hints(vec![(group, hints); 2]),
        Request::CompareLogs(vec![(group, None)]),
        Request::Ping(parts.peers.own_id, parts.status.node_report()),
        Request::Join(JoinRequest { cluster_name, datacenter, node, replace: None, feature_level: 1 }),
    ]);
    messages.extend(requests.iter().map(encode));
    messages
}

fn mutate(bytes: &mut Vec<u8>, other: &[u8], random: &mut fastrand::Rng) {
    let at = random.usize(..=bytes.len());
    let end = bytes.len().min(at + 1);
    let replacement = match random.u8(..8) {
        0..3 => vec![random.u8(..20)],
        3 => vec![random.u8(..)],
        4 => encode(&(u64::MAX >> random.u32(..64))),
        5 => other.iter().skip(random.usize(..other.len())).take(random.usize(..32)).copied().collect(),
        6 => Vec::new(),
        _ => return bytes.truncate(at),
    };
    bytes.splice(at..end, replacement);
}

/// What decodes must be encoded to something that decodes to the same.
fn decode<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value: T = postcard::from_bytes(bytes).ok()?;
    let encoded = encode(&value);
    assert_eq!(encode(&postcard::from_bytes::<T>(&encoded).unwrap()), encoded);
    Some(value)
}

/// Returns whether the request is one that only asks.
async fn serve(cluster: &Cluster, request: Request) -> bool {
    use ReplicaRequest::{ForceSoleVoter, Propose, Rebuild, StopReads};
    let parts = &cluster.components;
    match request {
        Request::Replica(_, Propose(..) | ForceSoleVoter | StopReads(_) | Rebuild(_)) => return false,
        Request::Replica(group, request) => drop(encode(&parts.replicas.handle(group, request).await)),
        Request::Hints(batches) => parts.hint_receiver.receive(batches).await,
        Request::CompareLogs(ends) => drop(parts.replicas.compare_logs(ends)),
        Request::ReadExport { export, table, file, offset, length } => {
            parts.replicas.context.exports.read((export, table, file), offset, length).await;
        }
        _ => return false,
    }
    true
}

#[tokio::test]
async fn no_mutation_of_a_message_harms_a_node() {
    let (cluster, engine) = start().await;
    for statement in SCRIPT {
        run(&engine, statement).await;
    }
    let (valid, mut random, mut served) = (valid_messages(&cluster).await, fastrand::Rng::with_seed(0), 0);
    let runs = std::env::var("TERRACE_FUZZ_RUNS").map_or(30_000, |runs| runs.parse().unwrap());
    for _ in 0..runs {
        let mut bytes = random.choice(&valid).unwrap().clone();
        (0..random.usize(1..4)).for_each(|_| mutate(&mut bytes, random.choice(&valid).unwrap(), &mut random));
        let _ = (decode::<ReplicaResult>(&bytes), decode::<Option<RaftResponse>>(&bytes));
        let _ = (decode::<NodeReport>(&bytes), decode::<JoinResponse>(&bytes));
        if let Some(request) = decode(&bytes) {
            served += usize::from(timeout(PATIENCE, serve(&cluster, request)).await.unwrap_or(true));
        }
    }
    assert!(served > runs / 50, "only {served} mutations were served");
    for statement in ["UPDATE ks.t SET v = 4 WHERE k = 7 AND c = '' IF v = null", "SELECT * FROM ks.t WHERE v = 3"] {
        run(&engine, statement).await;
    }
    assert_eq!(cluster.obstacle(), None);
    cluster.close().await;
}
