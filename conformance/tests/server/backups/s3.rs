//! A real S3 server, behind a proxy that can fail.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::thread;

use anyhow::Result;
use tempfile::TempDir;
use terrace_conformance::harness::wait_until;

pub const URL: &str = "s3://backups/some/prefix";
pub const CREDENTIALS: [(&str, &str); 2] =
    [("AWS_ACCESS_KEY_ID", "terrace"), ("AWS_SECRET_ACCESS_KEY", "not a secret")];
const UNAVAILABLE: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

/// SeaweedFS, on a loopback address of its own. Dropping it ends the process.
pub struct S3 {
    server: Child,
    proxy: SocketAddr,
    faults: Arc<Faults>,
    _folder: TempDir,
}

#[derive(Default)]
struct Faults {
    is_down: AtomicBool,
    is_closed: AtomicBool,
    /// Of a thousand reads from a socket, so many cut the connection.
    cuts: AtomicU32,
}

impl S3 {
    /// `None` unless `SEAWEEDFS` names the `weed` binary.
    pub fn start() -> Result<Option<Self>> {
        let Some(binary) = std::env::var_os("SEAWEEDFS") else { return Ok(None) };
        let (folder, ip) = (tempfile::tempdir()?, Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 250));
        let [(_, key), (_, secret)] = CREDENTIALS;
        let credentials = serde_json::json!([{ "accessKey": key, "secretKey": secret }]);
        let identities = serde_json::json!([{ "name": key, "credentials": credentials, "actions": ["Admin", "Read", "Write", "List"] }]);
        std::fs::write(folder.path().join("s3.json"), serde_json::json!({ "identities": identities }).to_string())?;
        let path = folder.path().to_owned();
        let weed = |arguments: &[&str]| {
            let mut command = Command::new(&binary);
            command.args(arguments).current_dir(&path).stdout(Stdio::null()).stderr(Stdio::null());
            command
        };
        let (address, bind, master) = (format!("-ip={ip}"), format!("-ip.bind={ip}"), format!("-master={ip}:9333"));
        let limits = [
            "-master.volumeSizeLimitMB=64",
            "-volume.max=100",
            "-master.telemetry=false",
            "-filer.localSocket=filer.sock",
        ];
        let server =
            weed(&["server", "-dir=.", "-s3", "-s3.config=s3.json", "-s3.localSocket=s3.sock", &address, &bind])
                .args(limits)
                .spawn()?;
        let (listener, upstream) = (TcpListener::bind((ip, 0))?, SocketAddr::from((ip, 8333)));
        let s3 = Self { server, proxy: listener.local_addr()?, faults: Arc::default(), _folder: folder };
        wait_until("the S3 server", || Ok(TcpStream::connect(upstream).is_ok()))?;
        let mut shell = weed(&["shell", &master]).stdin(Stdio::piped()).spawn()?;
        shell.stdin.take().iter_mut().try_for_each(|input| input.write_all(b"s3.bucket.create -name backups\n"))?;
        shell.wait()?;
        let faults = s3.faults.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !faults.is_closed.load(Relaxed)) {
                let faults = faults.clone();
                thread::spawn(move || relay(client, upstream, &faults));
            }
        });
        Ok(Some(s3))
    }

    pub fn endpoint_setting(&self) -> String {
        format!("backup.endpoint=http://{}", self.proxy)
    }

    pub fn set_down(&self, is_down: bool) {
        self.faults.is_down.store(is_down, Relaxed);
    }

    pub fn cut_connections(&self, per_thousand_reads: u32) {
        self.faults.cuts.store(per_thousand_reads, Relaxed);
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.faults.is_closed.store(true, Relaxed);
        let _ = (TcpStream::connect(self.proxy), self.server.kill(), self.server.wait());
    }
}

fn relay(client: TcpStream, upstream: SocketAddr, faults: &Faults) -> io::Result<()> {
    let server = TcpStream::connect(upstream)?;
    [&client, &server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let copy = |mut from: &TcpStream, mut to: &TcpStream, is_request: bool| {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if is_request && faults.is_down.load(Relaxed) {
                let _ = from.write_all(UNAVAILABLE);
                break;
            } else if fastrand::u32(..1000) < faults.cuts.load(Relaxed) || to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(&server, &client, false));
        copy(&client, &server, true);
    });
    Ok(())
}
