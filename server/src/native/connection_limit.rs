//! Tells a client beyond `limits.max_connections` why it is not served.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use terrace_protocol::response::{Error, ErrorKind};
use terrace_protocol::{Decoder, Encoder};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Service;

/// How many clients are told at once. Further ones are closed without an answer.
pub const MAX_REFUSALS: usize = 256;
/// How long a client has to send a request and read the answer.
pub const TIMEOUT: Duration = Duration::from_secs(2);
/// More than any OPTIONS or STARTUP.
const MAX_FRAME_SIZE: usize = 16 << 10;

pub async fn refuse(socket: TcpStream, service: Arc<Service>) -> io::Result<()> {
    let limit = service.limits().max_connections;
    match &service.access.tls {
        Some(tls) => answer(tls.accept(socket).await?, limit).await,
        None => answer(socket, limit).await,
    }
}

/// Answers the first request, since drivers listen only on the streams that they have used.
async fn answer(mut socket: impl AsyncRead + AsyncWrite + Unpin, limit: usize) -> io::Result<()> {
    let (mut decoder, mut encoder) = (Decoder::new(MAX_FRAME_SIZE), Encoder::default());
    while encoder.queued() == 0 && socket.read_buf(decoder.input()).await? > 0 {
        match decoder.next_frame() {
            Ok(None) => {}
            Ok(Some(frame)) => {
                let message =
                    &format!("the server is at limits.max_connections, which is {limit}; close some, or raise it");
                encoder.set_version(frame.header.version);
                encoder.send(frame.header.stream, &Error { kind: ErrorKind::Overloaded, message });
            }
            Err(error) => encoder.refuse(&error),
        }
    }
    socket.write_all(encoder.output()).await?;
    socket.shutdown().await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}
