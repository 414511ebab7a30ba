//! Connections through a relay that can be slow, or can drop all bytes of one direction without closing.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::*;
use crate::host::loopback;

/// Longer than a connection may be silent.
const LONG: Duration = Duration::from_secs(5);

/// Answers `(seconds, bytes)` with the number of bytes, after that many seconds.
struct Sleeper;

impl Handler for Sleeper {
    fn check_hello(&self, _: Hello) -> HelloReply {
        HelloReply::Accepted
    }

    async fn handle(self: Arc<Self>, request: Bytes, _: Backlog) -> Vec<u8> {
        let (seconds, bytes): (u64, Vec<u8>) = postcard::from_bytes(&request).unwrap();
        sleep(Duration::from_secs(seconds)).await;
        crate::encode(&bytes.len())
    }
}

/// Passes on 10 KiB a second.
async fn relay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, is_cut: Arc<AtomicBool>) {
    let mut buffer = [0; 512];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if !is_cut.load(Relaxed) && to.write_all(&buffer[..length]).await.is_err() {
            break;
        }
        sleep(Duration::from_millis(50)).await;
    }
    // The other end must not learn from a close that this one has given up.
    std::future::pending::<()>().await;
}

async fn bind() -> (SocketAddr, TcpListener) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    (listener.local_addr().unwrap(), listener)
}

/// A connection, and the switches that cut its requests and its answers.
async fn connect() -> (Connection, [Arc<AtomicBool>; 2]) {
    connect_to(Arc::new(Sleeper)).await
}

async fn connect_to(handler: Arc<impl Handler>) -> (Connection, [Arc<AtomicBool>; 2]) {
    let credentials = Arc::new(Credentials::new(Arc::new(loopback()), "secret", false).unwrap());
    let ((host_address, host), (relay_address, front)) = (bind().await, bind().await);
    tokio::spawn(listen(Box::new(host), credentials.clone(), handler));
    let cuts: [Arc<AtomicBool>; 2] = Default::default();
    let [requests, answers] = cuts.clone();
    tokio::spawn(async move {
        let caller = front.accept().await.unwrap().0.into_split();
        let host = TcpStream::connect(host_address).await.unwrap().into_split();
        tokio::join!(relay(caller.0, host.1, requests), relay(host.0, caller.1, answers));
    });
    (Connection::open(relay_address, &credentials, Hello::default()).await.unwrap(), cuts)
}

async fn call(connection: &Connection, seconds: u64, bytes: usize) -> Result<usize, CallError> {
    timeout(Duration::from_secs(60), connection.call(&(seconds, vec![0_u8; bytes]))).await.expect("the call ends")
}

#[tokio::test]
async fn a_call_ends_when_either_direction_falls_silent() {
    let cut = |direction: usize| async move {
        let (connection, cuts) = connect().await;
        assert_eq!(call(&connection, 0, 1).await, Ok(1));
        cuts[direction].store(true, Relaxed);
        assert_eq!(call(&connection, 0, 1).await, Err(CallError::Unanswered));
        assert!(!connection.is_open());
    };
    tokio::join!(cut(0), cut(1));
}

#[tokio::test]
async fn a_slow_answer_a_slow_link_and_an_idle_one_are_not_silence() {
    let slow_answer = async { call(&connect().await.0, LONG.as_secs(), 1).await };
    let slow_link = async { call(&connect().await.0, 0, 50 << 10).await };
    let idle = async {
        let (connection, _) = connect().await;
        sleep(LONG).await;
        call(&connection, 0, 2).await
    };
    assert_eq!(tokio::join!(slow_answer, slow_link, idle), (Ok(1), Ok(50 << 10), Ok(2)));
}

/// Responds with 1 MiB, unless too much waits to be sent. Counts the requests, and the large responses.
#[derive(Default)]
struct LargeResponder {
    requests: AtomicUsize,
    responses: AtomicUsize,
}

impl Handler for LargeResponder {
    fn check_hello(&self, _: Hello) -> HelloReply {
        HelloReply::Accepted
    }

    async fn handle(self: Arc<Self>, _: Bytes, backlog: Backlog) -> Vec<u8> {
        let is_refused = backlog.is_too_long_for(1 << 20);
        self.responses.fetch_add((!is_refused).into(), Relaxed);
        self.requests.fetch_add(1, Relaxed);
        vec![0; if is_refused { 0 } else { 1 << 20 }]
    }
}

#[tokio::test]
async fn large_responses_do_not_pile_up_behind_a_slow_link() {
    let responder = Arc::new(LargeResponder::default());
    let (connection, _) = connect_to(responder.clone()).await;
    let all_handled = async {
        while responder.requests.load(Relaxed) < 200 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        _ = futures_util::future::join_all((0..200).map(|_| connection.call::<()>(&()))) => panic!("the link is slow"),
        () = all_handled => assert!((16..60).contains(&responder.responses.load(Relaxed))),
    }
}
