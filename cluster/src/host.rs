//! What a node needs of its machine besides files and a clock. A simulation brings its own [`Host`].

use std::io;
use std::net::{IpAddr, SocketAddr};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};

const LISTEN_BACKLOG: u32 = 1024;

/// A stream of bytes to and from another node.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A node's network.
pub trait Host: Send + Sync {
    /// The address that the node is bound to.
    fn address(&self) -> SocketAddr;

    /// Starts to listen on that address. Until then, and once the listener is dropped, connections are refused.
    fn listen(&self) -> BoxFuture<'_, io::Result<Box<dyn Listener>>>;

    /// Connects to another node.
    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Socket>>>;

    /// The addresses of a `host:port`; none if the name is not known.
    fn resolve<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<SocketAddr>>;

    /// Awaited before each blocking call of a database that has no threads, and so makes the call at once.
    fn wait_for_disk(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

/// Takes the connections of other nodes.
pub trait Listener: Send {
    /// The next connection, and where it comes from.
    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Box<dyn Socket>, SocketAddr)>>;
}

/// The operating system's network.
pub struct TcpHost {
    address: SocketAddr,
    socket: Mutex<Option<TcpSocket>>,
}

impl TcpHost {
    /// A host that will listen on a socket which is bound already.
    pub fn new(socket: TcpSocket) -> io::Result<Self> {
        Ok(Self { address: socket.local_addr()?, socket: Some(socket).into() })
    }
}

impl Host for TcpHost {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn listen(&self) -> BoxFuture<'_, io::Result<Box<dyn Listener>>> {
        let socket = self.socket.lock().take().ok_or(io::ErrorKind::AddrInUse);
        Box::pin(async move { Ok(Box::new(socket?.listen(LISTEN_BACKLOG)?) as _) })
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Socket>>> {
        Box::pin(async move { without_delay(connect_from(self.address.ip(), address).await?) })
    }

    fn resolve<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<SocketAddr>> {
        Box::pin(async move { lookup_host(name).await.into_iter().flatten().collect() })
    }
}

impl Listener for TcpListener {
    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Box<dyn Socket>, SocketAddr)>> {
        Box::pin(async {
            let (socket, caller) = TcpListener::accept(self).await?;
            Ok((without_delay(socket)?, caller))
        })
    }
}

/// A node connects from the address that it listens on, which is the one that a firewall knows it by.
async fn connect_from(source: IpAddr, address: SocketAddr) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if source.is_ipv4() == address.is_ipv4() && !source.is_unspecified() {
        socket.bind((source, 0).into())?;
    }
    socket.connect(address).await
}

fn without_delay(socket: TcpStream) -> io::Result<Box<dyn Socket>> {
    socket.set_nodelay(true).map(|()| Box::new(socket) as _)
}

#[cfg(test)]
pub(crate) fn loopback() -> TcpHost {
    TcpHost { address: (std::net::Ipv4Addr::LOCALHOST, 0).into(), socket: Mutex::default() }
}
