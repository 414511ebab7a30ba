//! Accepts connections, and closes them gracefully when the server stops.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use terrace_cql::Session;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::{Service, connection, connection_limit};
use crate::access::TlsSession;

/// How long requests that are under way have to finish when the server stops.
const GRACE: Duration = Duration::from_secs(5);

/// The pause after a failed accept, which usually means that the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The most that a socket takes beyond what is on its way to the client. By default the kernel takes megabytes for
/// each client that does not read. Making those responses keeps the threads busy for seconds, and holding them puts all
/// sockets of the machine under memory pressure.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 128 << 10;

/// Serves connections until `stop` ends, then lets the requests that are under way finish.
pub async fn serve(listener: TcpListener, service: Arc<Service>, stop: impl Future<Output = ()>) {
    let max_connections = || service.limits().max_connections;
    let mut stop = pin!(stop);
    let (mut tasks, mut refusals) = (JoinSet::new(), JoinSet::new());
    // Dropping a connection's sender tells it to stop.
    let mut stoppers = HashMap::new();
    loop {
        tokio::select! {
            biased;
            () = &mut stop => break,
            Some(ended) = tasks.join_next_with_id() => {
                stoppers.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            Some(_) = refusals.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) if tasks.len() >= max_connections() => {
                    service.metrics.refused_connections.increment(1);
                    if refusals.len() < connection_limit::MAX_REFUSALS {
                        refusals.spawn(timeout(connection_limit::TIMEOUT, connection_limit::refuse(socket, service.clone())));
                    }
                }
                Ok((socket, client)) => {
                    let (stopper, stopped) = oneshot::channel();
                    let service = service.clone();
                    let task = tasks.spawn(async move {
                        match serve_socket(socket, client, &service, stopped).await {
                            Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => warn!(%client, "closed: {error}"),
                            Err(error) => debug!(%client, "the connection failed: {error}"),
                            Ok(()) => {}
                        }
                    });
                    stoppers.insert(task.id(), stopper);
                    if tasks.len() == max_connections() {
                        warn!("limits.max_connections is reached; further connections will be refused");
                    }
                }
                Err(error) => {
                    warn!("cannot accept a connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        service.metrics.set_connections(tasks.len());
    }

    drop((listener, stoppers));
    if timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await.is_err() {
        warn!("closing {} connections that are still busy", tasks.len());
    }
    service.metrics.set_connections(0);
}

async fn serve_socket(
    socket: TcpStream,
    client: SocketAddr,
    service: &Service,
    mut stopped: oneshot::Receiver<()>,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT)?;
    // An IPv4 client of a socket that listens on `[::]` must be told an IPv4 address to come back to.
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    let session = Session::new(plain(socket.local_addr()?), plain(client));
    let Some(tls) = &service.access.tls else {
        return connection::serve(socket, service, (session, None), stopped).await;
    };
    let pending = service.access.pending.enter(client.ip(), service.limits().max_connections)?;
    let socket = tokio::select! {
        socket = Box::pin(tls.accept(socket)) => socket?,
        _ = &mut stopped => return Ok(()),
    };
    drop(pending);
    let tls = TlsSession::of(&socket);
    Box::pin(connection::serve(socket, service, (session, Some(tls)), stopped)).await
}
