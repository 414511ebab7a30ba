//! The life of the server: start, serve, stop.
//!
//! Both ports are claimed before the data is opened, so that a clash fails at once. While the log is replayed, the
//! admin port answers that the server is starting and the CQL port refuses connections.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit, setrlimit};
use terrace_cql::Engine;
use terrace_storage::{Database, Env};
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::access::{self, Door, Tls, token};
use crate::admin::{Admin, Guard, Node};
use crate::native;
use crate::settings::Settings;
use crate::telemetry::{self, Exporter};

/// Room for the deepest nesting that CQL allows. Only the part that is used takes memory.
const STACK_SIZE: usize = 8 << 20;
const BACKLOG: u32 = 4096;

/// Serves until SIGTERM or SIGINT, then stops cleanly.
pub fn run(settings: Settings) -> Result<()> {
    telemetry::start_log(settings.log_level);
    for name in &settings.ignored_variables {
        warn!("the variable {name:?} is not a setting, and is ignored");
    }
    if settings.access.logins.is_some() {
        access::keep_files_private();
    }
    raise_open_file_limit();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(settings.threads)
        .thread_name("terrace-cql")
        .thread_stack_size(STACK_SIZE)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(settings));
    runtime.shutdown_background();
    result
}

async fn serve(settings: Settings) -> Result<()> {
    let stop = stop_signal()?;
    let exporter = Exporter::install()?;
    let requests = exporter.requests();

    settings.access.exposures(settings.listen, settings.admin_listen).for_each(|exposure| warn!("{exposure}"));
    let needs_token = settings.access.needs_token(settings.admin_listen);
    let tls = settings.access.tls.map(Tls::start).transpose()?;
    let cql_socket = bind("listen", settings.listen)?;
    let admin_listener = bind("admin_listen", settings.admin_listen)?.listen(BACKLOG)?;
    let (cql, admin_address) = (cql_socket.local_addr()?, admin_listener.local_addr()?);
    let admin = Admin::spawn(admin_listener, exporter);

    let options = settings.storage;
    let token_file = token::path(&options.data_dir);
    info!(
        data_dir = ?options.data_dir,
        memtables = %ByteSize(options.memtable_size as u64),
        ram_cache = %ByteSize(options.ram_cache_size as u64),
        ssd_cache = %ByteSize(options.ssd_cache_size),
        "Terrace {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    let database = block_in_place(|| Database::open(options, Env::system())).context("cannot open the data")?;
    let engine = Engine::open_within(Arc::new(database.clone()), settings.node, settings.statement_limits);
    let engine = engine.await.context("cannot load the schema")?;
    let logins = access::start_logins(&engine, settings.access.logins, settings.access.login_timeout).await?;
    let token = match settings.access.admin_token {
        None if needs_token => Some(token::read_or_create(&token_file)?),
        token => token,
    };
    let guard = Guard { token, logins: logins.clone() };
    let listener = cql_socket.listen(BACKLOG).with_context(|| format!("cannot listen on {cql}"))?;
    admin.set_ready(Node { database: database.clone(), engine: engine.clone(), address: cql, guard });
    let flags = [tls.as_ref().map_or("", |_| " --ssl"), logins.as_ref().map_or("", |_| " -u ROLE")].concat();
    info!(%cql, admin = %admin_address, "ready; connect with `cqlsh {} {}{flags}`", cql.ip(), cql.port());

    native::serve(
        listener,
        native::Service::new(engine, settings.limits, requests).behind(Door { tls, logins, ..Door::default() }),
        stop,
    )
    .await;
    block_in_place(|| database.close()).context("cannot close the data")?;
    info!("stopped");
    Ok(())
}

/// Ends at the first SIGTERM or SIGINT after this call.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => info!("stopping on SIGTERM"),
            _ = interrupt.recv() => info!("stopping on SIGINT"),
        }
    })
}

fn bind(setting: &str, address: SocketAddr) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Connections inherit it, so that those of a machine that has vanished are closed in the end.
    socket.set_keepalive(true)?;
    socket.bind(address).with_context(|| format!("cannot listen on {address}; free it, or change `{setting}`"))?;
    Ok(socket)
}

/// Each connection and each SSTable is an open file, and the usual soft limit is only 1,024.
fn raise_open_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        warn!("cannot raise the limit on open files: {error}");
    }
}
