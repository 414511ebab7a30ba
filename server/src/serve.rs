//! The server's life cycle: start, serve, stop.
//!
//! The ports are claimed before the data is opened, so that a clash fails at once. While the log is replayed, the
//! admin port answers that the server is starting and the CQL port refuses connections. A drain is a stop that leaves
//! the process and its admin port. A node that has left its cluster is drained too.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use futures_util::FutureExt;
use futures_util::future::{FusedFuture, OptionFuture};
use terrace_backup::Backups;
use terrace_cluster::{Cluster, RecoveredNode, TcpHost, Tuning};
use terrace_cql::{Engine, Store};
use terrace_storage::store::StandaloneArchive;
use terrace_storage::{Database, Env, SyncMode};
use tokio::net::TcpSocket;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::access::{self, AccessControl, AuditFile, Tls, TlsFiles, admin_token};
use crate::admin::{AdminAuth, AdminServer};
use crate::diagnostics::{Monitor, compaction_history};
use crate::node::{Node, Phase};
use crate::settings::{FromSnitch, LiveSettings, Settings};
use crate::telemetry::{self, Exporter, LogLevel};
use crate::{allocator, host, native, reconfigure, scheduling};

/// Enough stack for the deepest nesting that CQL allows. Only the part that is used takes memory.
const STACK_SIZE: usize = 8 << 20;
const BACKLOG: u32 = 4096;

/// Serves until SIGTERM or SIGINT, then stops cleanly.
pub fn run(mut settings: Settings, live: LiveSettings) -> Result<()> {
    if settings.is_memory_tight {
        allocator::purge_immediately();
    }
    let log_level = telemetry::start_log(settings.log_level, settings.log_format);
    settings.effective.notes.iter().for_each(|note| warn!("{note}"));
    if settings.access.logins.is_some() {
        access::keep_files_private();
    }
    settings.limits.max_connections = host::raise_open_file_limit(settings.limits.max_connections)?;
    host::warn_of_cassandras_files(&settings.storage.data_dir);
    // The workers do not pause to gather requests: under stock YCSB, pauses of 50 to 400 µs save no CPU.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(settings.threads)
        .thread_name("terrace-cql")
        .thread_stack_size(STACK_SIZE)
        .on_thread_start(scheduling::request_short_time_slices)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(settings, live, log_level));
    runtime.shutdown_background();
    result
}

async fn serve(mut settings: Settings, live: LiveSettings, log_level: LogLevel) -> Result<()> {
    let (started, hangups) = (Instant::now(), signal(SignalKind::hangup())?);
    let (cache_sizes, data_dir) = (reconfigure::cache_sizes(&settings), settings.storage.data_dir.clone());
    let mut stop = pin!(stop_signal()?.fuse());
    let exporter = Exporter::install()?;
    let requests = exporter.requests();

    settings.access.exposure_warnings(settings.listen, settings.admin_listen).for_each(|exposure| warn!("{exposure}"));
    let needs_token = settings.access.needs_token(settings.admin_listen);
    // The admin port has credentials of its own, and asks for no certificate.
    let admin_tls = settings.access.tls.clone().filter(|_| settings.access.has_admin_tls);
    let admin_tls = admin_tls.map(|files| Tls::start(TlsFiles { client_ca: None, ..files })).transpose()?;
    let tls = settings.access.tls.map(Tls::start).transpose()?;
    let cql_socket = host::bind("listen", settings.listen)?;
    let admin_listener = host::bind("admin_listen", settings.admin_listen)?.listen(BACKLOG)?;
    let node = settings
        .cluster
        .map(|it| host::bind("cluster.listen", it.listen).map(|socket| (it, settings.cluster_tuning, socket)))
        .transpose()?;
    let (cql, admin_address) = (cql_socket.local_addr()?, admin_listener.local_addr()?);
    let page = format!("{}://{}", if admin_tls.is_some() { "https" } else { "http" }, reachable(admin_address));
    let admin = AdminServer::spawn(admin_listener, admin_tls, exporter);

    let options = settings.storage;
    let token_file = admin_token::path(&options.data_dir);
    info!(
        data_dir = ?options.data_dir,
        memtables = %ByteSize(options.memtable_size as u64),
        ram_cache = %ByteSize(options.ram_cache_size as u64),
        ssd_cache = %ByteSize(options.ssd_cache_size),
        "Terrace {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    let (database, cluster) = tokio::select! {
        biased;
        opened = open((options, settings.backup.url.is_some()), node, cql, &mut settings.node, settings.from_snitch) => opened?,
        () = &mut stop => return Ok(()),
    };
    database.set_compaction_limits(settings.compaction);
    database.set_scrub_period(settings.scrub_period.map_or(0, |period| period.as_secs().max(1).cast_signed()));
    let store: Arc<dyn Store> = match &cluster {
        Some(cluster) => cluster.clone(),
        None => Arc::new(database.clone()),
    };
    let engine = Engine::open_with(store.clone(), settings.node, settings.statement_limits, settings.guardrails);
    let engine = engine.await.context("cannot load the schema")?;
    let audit_file = AuditFile::new(settings.audit.dir.clone(), cql.to_string());
    engine.audit().set(audit_file.open(&settings.audit)?);
    let authenticator = access::start_logins(&engine, settings.access.logins, settings.access.login_timeout).await?;
    let token = match settings.access.admin_token {
        None if needs_token => Some(admin_token::read_or_create(&token_file)?),
        token => token,
    };
    let auth = AdminAuth { token, authenticator: authenticator.clone() };
    let listener = cql_socket.listen(BACKLOG).map_err(|error| host::cannot_listen("listen", cql, &error))?;
    cluster.iter().for_each(|cluster| cluster.serve(&engine));
    let (archivable, loader) = match &cluster {
        Some(cluster) => (cluster.archivable(), cluster.bulk_loader()),
        None => {
            let archive = Arc::new(block_in_place(|| StandaloneArchive::new(database.clone())));
            (archive.clone() as _, archive as _)
        }
    };
    terrace_import::Receiver::start(&engine, database.clone(), loader.clone());
    let backed_up =
        terrace_backup::Node { database: database.clone(), store, archivable, loader, engine: engine.clone() };
    let backups = Backups::start(backed_up, settings.backup)?;
    let flags = [tls.as_ref().map_or("", |_| " --ssl"), authenticator.as_ref().map_or("", |_| " -u ROLE")].concat();
    let access = AccessControl { tls, authenticator, ..AccessControl::default() };
    let service = Arc::new(native::Service::new(engine.clone(), settings.limits, requests).with_access_control(access));
    service.slow_log.set_threshold(settings.slow_query_threshold);
    // From `set_ready` on, a drain may be asked for.
    let (mut phase, mut failure) = (admin.phase.subscribe(), None);
    let node = Arc::new(Node {
        database: database.clone(),
        cluster: cluster.clone(),
        engine,
        backups: backups.clone(),
        service: service.clone(),
        settings: live,
        cache_sizes: cache_sizes.into(),
        log_level,
        audit_file,
        monitor: Monitor::new(started),
        phase: phase.clone(),
        address: cql,
        data_dir,
    });
    block_in_place(|| compaction_history::load(&node));
    Monitor::start(&node);
    tokio::spawn(reconfigure::reload_on_signal(node.clone(), hangups));
    admin.set_ready(node.clone(), auth);
    let (host, port) = (reachable(cql).ip(), cql.port());
    info!(%cql, admin = %admin_address, "ready; connect with `cqlsh {host} {port}{flags}`, and see {page}");

    native::serve(listener, service, async {
        tokio::select! {
            () = &mut stop => {}
            _ = phase.changed() => info!("draining"),
            Some(end) = OptionFuture::from(cluster.as_deref().map(Cluster::ended)) => match end {
                terrace_cluster::Error::Removed => info!("this node has left its cluster"),
                end => failure = Some(end),
            },
        }
        admin.phase.send_replace(Phase::Draining);
        OptionFuture::from(cluster.as_deref().map(Cluster::retire)).await;
    })
    .await;
    backups.close().await;
    compaction_history::save_at_stop(node).await;
    OptionFuture::from(cluster.as_deref().map(Cluster::close)).await;
    let closed = block_in_place(|| database.close());
    failure.map_or(Ok(()), Err)?;
    closed.context("cannot close the data")?;
    admin.phase.send_replace(Phase::Drained);
    if !stop.is_terminated() {
        info!("drained; stop the process, or start it again to serve");
        stop.await;
    }
    info!("stopped");
    Ok(())
}

/// Opens the data, and joins the node's cluster if it has one. Joining may wait for a seed.
async fn open(
    (options, is_archived): (terrace_storage::Options, bool),
    node: Option<(terrace_cluster::Options, Tuning, TcpSocket)>,
    cql: SocketAddr,
    info: &mut terrace_cql::NodeInfo,
    from_snitch: FromSnitch,
) -> Result<(Database, Option<Arc<Cluster>>)> {
    let Some((mut node, tuning, socket)) = node else {
        let open = if is_archived { Database::open_archived } else { Database::open };
        let database = block_in_place(|| open(options, Env::system())).map_err(host::cannot_open)?;
        terrace_cluster::convert_to_standalone(&database).await?;
        return Ok((database, None));
    };
    if options.sync != SyncMode::Group {
        warn!("commitlog.sync = periodic has no effect in a cluster: Raft needs each write synced before it counts");
    }
    let files = block_in_place(|| RecoveredNode::open(options, Env::system())).map_err(host::cannot_open)?;
    if let Some(joined) = terrace_cluster::joined_location(&files.database) {
        from_snitch.restore_joined(joined, info);
        node.node = info.clone();
    }
    Ok((
        files.database.clone(),
        Some(Cluster::start_on(Arc::new(TcpHost::new(socket)?), files, node, tuning, cql).await?),
    ))
}

/// Ends at the first SIGTERM or SIGINT after this call.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => info!("stopping on SIGTERM"),
            _ = interrupt.recv() => info!("stopping on SIGINT"),
        }
    })
}

/// An address at which this machine's own clients find a socket.
fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, address.port()).into() } else { address }
}
