//! The HTTP endpoints.
//!
//! | Request | Answer |
//! |---|---|
//! | `GET /health` | 200 once CQL is served |
//! | `GET /metrics` | Prometheus text |
//! | `GET /`, `GET /status` | The status, as a page and as JSON |
//! | `POST /flush`, `/compact`, `/destage` | 200 when done; `?keyspace=K&table=T` narrows them |
//! | `POST /admission` | The thresholds, after `?preset=P&read_threshold=R&write_threshold=W` has changed them |
//!
//! The POSTs are the actions, which have to pass the `guard`. An error is a status code with a line of text.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::extract::{ConnectInfo, Query, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde::Deserialize;
use terrace_cql::Engine;
use terrace_storage::{Database, TableId};
use tokio::net::TcpListener;

use super::cache::Thresholds;
use super::guard::{Guard, refuse_web_pages};
use super::page;
use super::status::Status;
use crate::telemetry::Exporter;

pub(super) type Result<T> = std::result::Result<T, (StatusCode, String)>;

/// The running admin port.
pub struct Admin {
    exporter: Exporter,
    started: Instant,
    node: OnceLock<Node>,
}

/// A node that serves CQL.
pub struct Node {
    pub database: Database,
    pub engine: Arc<Engine>,
    pub address: SocketAddr,
    pub guard: Guard,
}

/// The tables that an action is for: all of them, those of a keyspace, or one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scope {
    keyspace: Option<String>,
    table: Option<String>,
}

impl Admin {
    /// Starts to serve. All but the metrics answer 503 until [`set_ready`](Self::set_ready).
    pub fn spawn(listener: TcpListener, exporter: Exporter) -> Arc<Self> {
        let admin = Arc::new(Self { exporter, started: Instant::now(), node: OnceLock::new() });
        let routes = Router::new()
            .route("/flush", post(flush))
            .route("/compact", post(compact))
            .route("/destage", post(destage))
            .route("/admission", post(admission))
            // Each layer covers the routes above it.
            .route_layer(middleware::map_request_with_state(admin.clone(), guard))
            .route("/status", get(status))
            .route_layer(middleware::map_request(no_web_pages))
            .route("/", get(status_page))
            .route("/health", get(health))
            .route("/metrics", get(metrics))
            .with_state(admin.clone());
        tokio::spawn(axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).into_future());
        admin
    }

    /// Says that CQL is being served.
    pub fn set_ready(&self, node: Node) {
        self.node.get_or_init(|| node);
    }

    fn node(&self) -> Result<&Node> {
        self.node.get().ok_or_else(|| (StatusCode::SERVICE_UNAVAILABLE, "Terrace is starting\n".into()))
    }

    fn status(&self) -> Result<Status> {
        let node = self.node()?;
        Ok(Status::new(node.database.status(), node.address, self.started.elapsed()))
    }

    /// Runs a blocking action of the database on the tables in scope.
    async fn act(
        &self,
        scope: Scope,
        action: fn(&Database, &[TableId]) -> terrace_storage::Result<()>,
    ) -> Result<&'static str> {
        let node = self.node()?;
        if scope.keyspace.is_none() && scope.table.is_some() {
            return Err((StatusCode::BAD_REQUEST, "name the table's keyspace too\n".into()));
        }
        let tables = node.engine.table_ids(scope.keyspace.as_deref(), scope.table.as_deref());
        let tables = tables.map_err(|error| (StatusCode::NOT_FOUND, format!("{error}\n")))?;
        let database = node.database.clone();
        let outcome = tokio::task::spawn_blocking(move || action(&database, &tables)).await;
        outcome.map_err(server_error)?.map_err(server_error)?;
        Ok("done\n")
    }
}

fn server_error(error: impl std::fmt::Display) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n"))
}

async fn no_web_pages(request: Request) -> Result<Request> {
    refuse_web_pages(request.headers()).map(|()| request)
}

async fn guard(
    State(admin): State<Arc<Admin>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    request: Request,
) -> std::result::Result<Request, Response> {
    let guard = &admin.node().map_err(IntoResponse::into_response)?.guard;
    let refusal = |refusal: (StatusCode, String)| (refusal.0, [(header::WWW_AUTHENTICATE, "Bearer")], refusal.1);
    guard.check(request.headers(), client.ip()).await.map_err(|it| refusal(it).into_response())?;
    Ok(request)
}

async fn health(State(admin): State<Arc<Admin>>) -> Result<&'static str> {
    admin.node().map(|_| "ok\n")
}

async fn metrics(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    if let Some(node) = admin.node.get() {
        node.database.report_gauges();
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], admin.exporter.render())
}

async fn status(State(admin): State<Arc<Admin>>) -> Result<Json<Status>> {
    admin.status().map(Json)
}

async fn status_page(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse> {
    let policy = [(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")];
    Ok((policy, Html(page::render(&admin.status()?).into_string())))
}

async fn flush(State(admin): State<Arc<Admin>>, Query(scope): Query<Scope>) -> Result<&'static str> {
    admin.act(scope, Database::flush).await
}

async fn compact(State(admin): State<Arc<Admin>>, Query(scope): Query<Scope>) -> Result<&'static str> {
    admin.act(scope, Database::compact).await
}

async fn destage(State(admin): State<Arc<Admin>>, Query(scope): Query<Scope>) -> Result<&'static str> {
    admin.act(scope, Database::destage).await
}

async fn admission(State(admin): State<Arc<Admin>>, Query(thresholds): Query<Thresholds>) -> Result<String> {
    let database = &admin.node()?.database;
    let admission = thresholds.over(database.status().cache.admission);
    let admission = admission.map_err(|problem| (StatusCode::BAD_REQUEST, format!("{problem}\n")))?;
    database.set_admission(admission);
    Ok(format!("read threshold {}, write threshold {}\n", admission.read_threshold, admission.write_threshold))
}
