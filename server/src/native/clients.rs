//! The open connections, as an operator is shown them.
//!
//! A connection publishes two counts. It is asked for its running statements only when someone wants them, so a request pays
//! nothing for being listed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::Context;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_protocol::Version;
use terrace_protocol::request::Startup;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::access::TlsSession;

/// The most options of STARTUP that are kept, and the most characters of each.
const MAX_OPTIONS: (usize, usize) = (16, 128);
/// How long a connection has to list its statements, and how many connections are asked.
const ANSWER_TIME: Duration = Duration::from_millis(200);
const MAX_ASKED: usize = 256;

#[derive(Default)]
pub struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Client>>>,
    opened: AtomicU64,
}

/// One connection.
#[derive(Clone, Deserialize, Serialize)]
pub struct ClientInfo {
    /// No other connection to this node has had this number.
    pub id: u64,
    pub address: SocketAddr,
    /// `established`, `authenticating` or `ready`.
    pub stage: String,
    pub user: Option<String>,
    pub keyspace: Option<String>,
    pub protocol_version: Option<u8>,
    pub options: BTreeMap<String, String>,
    pub tls_protocol: Option<String>,
    pub tls_cipher_suite: Option<String>,
    pub requests: u64,
    pub errors: u64,
    pub in_flight: usize,
}

/// A statement that has not been answered yet.
#[derive(Clone)]
pub struct Running {
    pub client: SocketAddr,
    pub stream: i16,
    /// From when it is thought to have been sent until it was read, and from then until now.
    pub queued: Duration,
    pub running: Duration,
    pub text: String,
}

struct Client {
    info: Mutex<ClientInfo>,
    requests: AtomicU64,
    in_flight: AtomicUsize,
    is_asked: AtomicBool,
    askers: Mutex<Vec<oneshot::Sender<Vec<Running>>>>,
    waker: AtomicWaker,
}

/// Lists a connection until it is dropped.
pub struct ClientGuard<'a> {
    clients: &'a Clients,
    client: Arc<Client>,
}

impl Clients {
    pub(super) fn add(&self, address: SocketAddr, tls: Option<&TlsSession>) -> ClientGuard<'_> {
        let id = self.opened.fetch_add(1, Relaxed);
        let (tls_protocol, tls_cipher_suite) = tls.map(|tls| (tls.protocol.clone(), tls.cipher_suite.clone())).unzip();
        let (user, keyspace, protocol_version, options, requests, errors, in_flight) = Default::default();
        let stage = "established".into();
        let info = ClientInfo {
            id,
            address,
            stage,
            user,
            keyspace,
            protocol_version,
            options,
            tls_protocol,
            tls_cipher_suite,
            requests,
            errors,
            in_flight,
        };
        let (requests, in_flight, is_asked, askers, waker) = Default::default();
        let client = Arc::new(Client { info: info.into(), requests, in_flight, is_asked, askers, waker });
        self.open.lock().insert(id, client.clone());
        ClientGuard { clients: self, client }
    }

    fn all(&self) -> Vec<Arc<Client>> {
        self.open.lock().values().cloned().collect()
    }

    pub fn list(&self) -> Vec<ClientInfo> {
        let describe = |client: Arc<Client>| {
            let (requests, in_flight) = (client.requests.load(Relaxed), client.in_flight.load(Relaxed));
            ClientInfo { requests, in_flight, ..client.info.lock().clone() }
        };
        self.all().into_iter().map(describe).collect()
    }

    /// The statements that are waiting for something, on all connections.
    pub fn in_flight(&self) -> usize {
        self.all().iter().map(|client| client.in_flight.load(Relaxed)).sum()
    }

    /// Those statements, or some of them if they are very many.
    pub async fn running(&self) -> Vec<Running> {
        // A statement that asks is then among them.
        sleep(Duration::from_millis(1)).await;
        let ask = |client: Arc<Client>| {
            let (sender, answer) = oneshot::channel();
            let mut askers = client.askers.lock();
            askers.retain(|asker| !asker.is_closed());
            askers.push(sender);
            client.is_asked.store(true, SeqCst);
            client.waker.wake();
            timeout(ANSWER_TIME, answer)
        };
        let busy = self.all().into_iter().filter(|client| client.in_flight.load(Relaxed) > 0);
        let answers: Vec<_> = busy.take(MAX_ASKED).map(ask).collect();
        join_all(answers).await.into_iter().flatten().flatten().flatten().collect()
    }
}

impl ClientGuard<'_> {
    pub fn update(&self, change: impl FnOnce(&mut ClientInfo)) {
        change(&mut self.client.info.lock());
    }

    pub fn note_startup(&self, startup: &Startup<'_>, version: Version, stage: &str) {
        let cut = |text: &str| text.chars().take(MAX_OPTIONS.1).collect();
        let options =
            startup.options.iter().take(MAX_OPTIONS.0).map(|&(name, value)| (cut(name), cut(value))).collect();
        self.update(|it| (it.options, it.protocol_version, it.stage) = (options, Some(version.number()), stage.into()));
    }

    /// Only the connection's task counts, so that takes no atomic addition.
    #[inline]
    pub fn count_request(&self) {
        self.client.requests.store(self.client.requests.load(Relaxed) + 1, Relaxed);
    }

    /// To be called before the connection's task sleeps. If it has been asked, it `lists` its statements.
    #[inline]
    pub fn publish(&self, in_flight: usize, cx: &Context<'_>, list: impl FnOnce() -> Vec<Running>) {
        let client = &*self.client;
        client.in_flight.store(in_flight, Relaxed);
        if in_flight > 0 {
            client.waker.register(cx.waker());
        }
        if client.is_asked.load(SeqCst) {
            client.is_asked.store(false, SeqCst);
            let running = list();
            client.askers.lock().drain(..).for_each(|asker| drop(asker.send(running.clone())));
        }
    }
}

impl Drop for ClientGuard<'_> {
    fn drop(&mut self) {
        let id = self.client.info.lock().id;
        self.clients.open.lock().remove(&id);
    }
}
