//! The HTTP endpoints.
//!
//! | Request | Answer |
//! |---|---|
//! | `GET /health` | 200 while CQL is served |
//! | `GET /ready` | 200 while the node is well, and every slice can take a write |
//! | `GET /metrics` | Prometheus text |
//! | `GET /`, `GET /status` | The status, as a page and as JSON |
//! | `GET /snapshots` | The snapshots, as JSON |
//! | `POST` | The `actions`, which are checked by `auth` |
//!
//! An error is a status code with a line of text.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::{Json, middleware};
use terrace_storage::Database;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::auth::refuse_web_pages;
use super::error::{Result, failure};
use super::node::{Node, Phase};
use super::snapshots::Snapshot;
use super::status::Status;
use super::{actions, page};
use crate::telemetry::Exporter;

/// The running admin port.
pub struct AdminServer {
    exporter: Exporter,
    started: Instant,
    node: OnceLock<Node>,
    /// A drain request sets [`Phase::Draining`]. The server sets that too when it stops, and then [`Phase::Drained`].
    pub phase: watch::Sender<Phase>,
}

impl AdminServer {
    /// Starts to serve. Every route but `/metrics` answers 503 until [`set_ready`](Self::set_ready).
    pub fn spawn(listener: TcpListener, exporter: Exporter) -> Arc<Self> {
        let phase = watch::Sender::new(Phase::Serving);
        let admin = Arc::new(Self { exporter, started: Instant::now(), node: OnceLock::new(), phase });
        let routes = actions::routes()
            // Each layer covers the routes above it.
            .route_layer(middleware::map_request_with_state(admin.clone(), authenticate))
            .route("/status", get(status))
            .route("/snapshots", get(snapshots))
            .route_layer(middleware::map_request(no_web_pages))
            .route("/", get(status_page))
            .route("/health", get(health))
            .route("/ready", get(ready))
            .route("/metrics", get(metrics))
            .with_state(admin.clone());
        tokio::spawn(axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).into_future());
        admin
    }

    /// Says that CQL is being served.
    pub fn set_ready(&self, node: Node) {
        self.node.get_or_init(|| node);
    }

    pub(super) fn node(&self) -> Result<&Node> {
        self.node.get().ok_or_else(|| failure(StatusCode::SERVICE_UNAVAILABLE, "Terrace is starting"))
    }

    fn status(&self) -> Result<Status> {
        let phase = *self.phase.borrow();
        Ok(Status::new(self.node()?, phase, self.started.elapsed(), self.exporter.requests().connections()))
    }

    /// Runs a blocking call of the database.
    pub(super) async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Database) -> terrace_storage::Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.node()?.database.clone();
        match tokio::task::spawn_blocking(move || call(&database)).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error @ terrace_storage::Error::Refused(_))) => Err(failure(StatusCode::BAD_REQUEST, error)),
            Ok(Err(error)) => Err(failure(StatusCode::INTERNAL_SERVER_ERROR, error)),
            Err(error) => Err(failure(StatusCode::INTERNAL_SERVER_ERROR, error)),
        }
    }
}

async fn no_web_pages(request: Request) -> Result<Request> {
    refuse_web_pages(request.headers()).map(|()| request)
}

async fn authenticate(
    State(admin): State<Arc<AdminServer>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    request: Request,
) -> std::result::Result<Request, Response> {
    let auth = &admin.node().map_err(IntoResponse::into_response)?.auth;
    let refusal = |refusal: (StatusCode, String)| (refusal.0, [(header::WWW_AUTHENTICATE, "Bearer")], refusal.1);
    auth.check(request.headers(), client.ip()).await.map_err(|it| refusal(it).into_response())?;
    Ok(request)
}

async fn health(State(admin): State<Arc<AdminServer>>) -> Result<&'static str> {
    admin.node()?;
    match *admin.phase.borrow() {
        Phase::Serving => Ok("ok\n"),
        _ => Err(failure(StatusCode::SERVICE_UNAVAILABLE, "Terrace has stopped serving CQL")),
    }
}

async fn ready(State(admin): State<Arc<AdminServer>>) -> Result<&'static str> {
    health(State(admin.clone())).await?;
    let obstacle = match &admin.node()?.cluster {
        Some(cluster) => cluster.obstacle(),
        None => admin.call(|database| Ok(database.check_writes().err().map(|it| it.to_string()))).await?,
    };
    obstacle.map_or(Ok("ok\n"), |obstacle| Err(failure(StatusCode::SERVICE_UNAVAILABLE, obstacle)))
}

async fn metrics(State(admin): State<Arc<AdminServer>>) -> impl IntoResponse {
    admin.node.get().and_then(|node| node.cluster.as_ref()).inspect(|cluster| cluster.report_gauges());
    admin.node.get().inspect(|node| crate::telemetry::report_engine(&node.engine));
    admin.node.get().inspect(|node| node.backups.report_gauges());
    let tables = admin.node.get().map(|node| node.database.report_gauges().tables).unwrap_or_default();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], admin.exporter.render(&tables))
}

async fn status(State(admin): State<Arc<AdminServer>>) -> Result<Json<Status>> {
    admin.status().map(Json)
}

async fn snapshots(State(admin): State<Arc<AdminServer>>) -> Result<Json<Vec<Snapshot>>> {
    admin.call(|database| Ok(Json(database.snapshots().into_iter().map(Snapshot::from).collect()))).await
}

async fn status_page(State(admin): State<Arc<AdminServer>>) -> Result<impl IntoResponse> {
    let policy = [(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")];
    Ok((policy, Html(page::render(&admin.status()?).into_string())))
}
