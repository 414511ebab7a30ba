//! The handshake that begins a connection. Each side shows that it knows the secret, without sending it.
//!
//! ```text
//! both:     "terrace" version:u8 tls:u8 nonce:32          and then TLS, if both say so
//! caller:   cluster:16 from:u32 to:u32 onward:u32 tag:32  all zeros from a node that has yet to join
//! listener: reply:u8 tag:32
//! ```
//!
//! A tag is an HMAC-SHA256 of its sender's role, both preambles, a key exported from the TLS session, and its message.
//! So it is of no use on another connection, or to someone between two TLS sessions.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use uuid::Uuid;

use super::tls::Tls;
use crate::host::{Host, Socket};
use crate::ids::NodeId;

const MAGIC: &[u8; 7] = b"terrace";
/// The version of the handshake and the frames. Messages follow the cluster's feature level instead.
const VERSION: u8 = 2;
const PREAMBLE: usize = MAGIC.len() + 2 + 32;
const TAG: usize = 32;
pub const TIMEOUT: Duration = Duration::from_secs(3);

/// Which node is calling, and which node it expects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub cluster: Uuid,
    pub from: NodeId,
    /// [`NodeId::ANY`] from a node that is looking for the others.
    pub to: NodeId,
    /// The node to which the connection is to be relayed, unless this is [`NodeId::ANY`].
    pub onward: NodeId,
}

/// The listener's reply to a caller that knows the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HelloReply {
    Accepted = 0,
    WrongNode = 1,
    Removed = 2,
}

/// Why a connection could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("{0}")]
    Io(#[from] io::Error),
    /// Trying again will not help.
    #[error("{0}")]
    Mismatch(&'static str),
    #[error("another node, or one of another cluster, has its address")]
    WrongNode,
    #[error("this node has been removed from the cluster")]
    Removed,
}

const WRONG_SECRET: ConnectError = ConnectError::Mismatch("it has another cluster.secret");

/// What a node opens and accepts connections with.
pub struct Credentials {
    pub host: Arc<dyn Host>,
    secret: hmac::Key,
    tls: Option<Tls>,
}

impl Credentials {
    pub fn new(host: Arc<dyn Host>, secret: &str, tls: bool) -> io::Result<Self> {
        Ok(Self {
            host,
            secret: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
            tls: tls.then(Tls::new).transpose()?,
        })
    }

    pub(super) async fn connect(
        &self,
        mut socket: Box<dyn Socket>,
        hello: Hello,
    ) -> Result<Box<dyn Socket>, ConnectError> {
        let (own, other) = self.exchange_preambles(&mut socket).await?;
        let (mut socket, binding) = match &self.tls {
            Some(tls) => tls.connect(socket).await?,
            None => (socket, Default::default()),
        };
        let context = [&own[..], &other, &binding].concat();
        let mut message = hello.cluster.as_bytes().to_vec();
        [hello.from, hello.to, hello.onward].into_iter().for_each(|node| message.put_u32_le(node.0));
        self.send(&mut socket, b"caller", &context, &message).await?;
        match self.receive(&mut socket, b"listener", &context).await? {
            [0] => Ok(socket),
            [2] => Err(ConnectError::Removed),
            _ => Err(ConnectError::WrongNode),
        }
    }

    pub(super) async fn accept(
        &self,
        mut socket: Box<dyn Socket>,
        check_hello: impl FnOnce(Hello) -> HelloReply,
    ) -> Result<(Box<dyn Socket>, Hello), ConnectError> {
        let (own, other) = self.exchange_preambles(&mut socket).await?;
        let (mut socket, binding) = match &self.tls {
            Some(tls) => tls.accept(socket).await?,
            None => (socket, Default::default()),
        };
        let context = [&other[..], &own, &binding].concat();
        let message: [u8; 28] = match self.receive(&mut socket, b"caller", &context).await {
            Err(refusal @ ConnectError::Mismatch(_)) => {
                // A real tag would let a stranger try secrets at its leisure.
                socket.write_all(&[0; 1 + TAG]).await?;
                socket.flush().await?;
                return Err(refusal);
            }
            message => message?,
        };
        let mut fields = &message[..];
        let cluster = Uuid::from_u128(fields.get_u128());
        let [from, to, onward] = std::array::from_fn(|_| NodeId(fields.get_u32_le()));
        let hello = Hello { cluster, from, to, onward };
        let reply = check_hello(hello);
        self.send(&mut socket, b"listener", &context, &[reply as u8]).await?;
        match reply {
            HelloReply::Accepted => Ok((socket, hello)),
            HelloReply::WrongNode => {
                Err(ConnectError::Mismatch("it is looking for another node, or for another cluster"))
            }
            HelloReply::Removed => Err(ConnectError::Mismatch("it has been removed from the cluster")),
        }
    }

    /// Returns this side's preamble and the other's.
    async fn exchange_preambles(
        &self,
        socket: &mut dyn Socket,
    ) -> Result<([u8; PREAMBLE], [u8; PREAMBLE]), ConnectError> {
        let (mut own, mut other) = ([0; PREAMBLE], [0; PREAMBLE]);
        SystemRandom::new().fill(&mut own).map_err(|_| io::Error::other("the system has no random numbers"))?;
        own[..7].copy_from_slice(MAGIC);
        (own[7], own[8]) = (VERSION, self.tls.is_some().into());
        socket.write_all(&own).await?;
        socket.flush().await?;
        socket.read_exact(&mut other).await?;
        match own.iter().zip(other).position(|(own, other)| *own != other) {
            Some(..7) => Err(ConnectError::Mismatch("it is not a Terrace node's cluster.listen")),
            Some(7) => Err(ConnectError::Mismatch("it runs a release that speaks another version of the protocol")),
            Some(8) => Err(ConnectError::Mismatch("only one of the two nodes has cluster.tls")),
            _ => Ok((own, other)),
        }
    }

    async fn send(&self, socket: &mut dyn Socket, role: &[u8], context: &[u8], message: &[u8]) -> io::Result<()> {
        let tag = hmac::sign(&self.secret, &[role, context, message].concat());
        socket.write_all(&[message, tag.as_ref()].concat()).await?;
        socket.flush().await
    }

    async fn receive<const N: usize>(
        &self,
        socket: &mut dyn Socket,
        role: &[u8],
        context: &[u8],
    ) -> Result<[u8; N], ConnectError> {
        let (mut message, mut tag) = ([0; N], [0; TAG]);
        socket.read_exact(&mut message).await?;
        socket.read_exact(&mut tag).await?;
        hmac::verify(&self.secret, &[role, context, &message].concat(), &tag)
            .map(|()| message)
            .map_err(|_| WRONG_SECRET)
    }
}
