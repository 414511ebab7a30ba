//! A link with a delay and a bandwidth, as a proxy on loopback. It is slow only for connections from one IP address.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

const CHUNK: usize = 256 << 10;
/// The chunks on their way in one direction of a connection, like a socket's window.
const WINDOW: usize = 128;

pub struct Link {
    one_way_delay: Duration,
    bytes_per_second: f64,
    /// The machine at the far end.
    pub far_ip: OnceLock<IpAddr>,
    /// When all that has been sent towards it will have left.
    busy_until: Mutex<Instant>,
}

impl Link {
    pub fn new(round_trip: Duration, bytes_per_second: f64) -> Arc<Self> {
        Arc::new(Self {
            one_way_delay: round_trip / 2,
            bytes_per_second,
            far_ip: OnceLock::new(),
            busy_until: Instant::now().into(),
        })
    }

    /// Passes on the connections to a free port of the target's IP address, for as long as the process runs.
    pub fn proxy(self: &Arc<Self>, target: SocketAddr) -> io::Result<SocketAddr> {
        let (listener, link) = (TcpListener::bind((target.ip(), 0))?, self.clone());
        let address = listener.local_addr()?;
        spawn(move || listener.incoming().flatten().for_each(|caller| drop(link.connect(caller, target))));
        Ok(address)
    }

    fn connect(self: &Arc<Self>, caller: TcpStream, target: SocketAddr) -> io::Result<()> {
        let callee = TcpStream::connect(target)?;
        let is_far = self.far_ip.get().is_some_and(|&far| caller.peer_addr().is_ok_and(|it| it.ip() == far));
        for (from, to, is_limited) in [(&caller, &callee, false), (&callee, &caller, true)] {
            let (from, to, link) = (from.try_clone()?, to.try_clone()?, self.clone());
            to.set_nodelay(true)?;
            spawn(move || {
                let _ =
                    if is_far { link.carry(&from, &to, is_limited) } else { io::copy(&mut &from, &mut &to).map(drop) };
                to.shutdown(Shutdown::Both)
            });
        }
        Ok(())
    }

    fn carry(&self, mut from: &TcpStream, mut to: &TcpStream, is_limited: bool) -> io::Result<()> {
        let (sender, arrivals) = sync_channel::<(Instant, Vec<u8>)>(WINDOW);
        std::thread::scope(|scope| {
            scope.spawn(move || {
                arrivals.into_iter().try_for_each(|(due, bytes)| {
                    sleep(due.saturating_duration_since(Instant::now()));
                    to.write_all(&bytes)
                })
            });
            let (sender, mut buffer) = (sender, vec![0; CHUNK]);
            while let length @ 1.. = from.read(&mut buffer)? {
                let left_at = if is_limited { self.reserve(length) } else { Instant::now() };
                sender.send((left_at + self.one_way_delay, buffer[..length].to_vec())).map_err(io::Error::other)?;
                // A connection has little more than its turn queued, as under fair queueing.
                sleep(left_at.saturating_duration_since(Instant::now() + Duration::from_millis(5)));
            }
            Ok(())
        })
    }

    /// When so many more bytes will have left.
    fn reserve(&self, bytes: usize) -> Instant {
        let mut busy_until = self.busy_until.lock().unwrap_or_else(PoisonError::into_inner);
        *busy_until = Instant::now().max(*busy_until) + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *busy_until
    }
}
