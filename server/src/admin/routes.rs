//! The HTTP endpoints.
//!
//! | Request | Answer |
//! |---|---|
//! | `GET /health` | 200 while CQL is served |
//! | `GET /ready` | 200 while the node is well, and every slice can take a write |
//! | `GET /metrics` | Prometheus text |
//! | `GET /` | The status page |
//! | `GET /details` | The same with keys and statements, which is checked by `auth` |
//! | `GET /status` | The status, as JSON |
//! | `GET /snapshots` | The snapshots, as JSON |
//! | `POST` | The `actions`, which are checked by `auth` |
//!
//! `queries` has the rest. An error is a status code with a line of text.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, middleware};
use futures_util::future::OptionFuture;
use terrace_cql::audit::{Category, Entry};
use terrace_storage::Database;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::auth::{AdminAuth, refuse_web_pages};
use super::error::{Result, failure};
use super::snapshots::Snapshot;
use super::tls_listener::TlsListener;
use super::{actions, page, queries};
use crate::access::Tls;
use crate::diagnostics::TableFigures;
use crate::diagnostics::overview::Overview;
use crate::diagnostics::status::Status;
use crate::node::{Node, Phase};
use crate::reconfigure::Operator;
use crate::telemetry::Exporter;

/// The running admin port.
pub struct AdminServer {
    exporter: Exporter,
    ready: OnceLock<(Arc<Node>, AdminAuth)>,
    /// A drain request sets [`Phase::Draining`]. The server sets that too when it stops, and then [`Phase::Drained`].
    pub phase: watch::Sender<Phase>,
}

impl AdminServer {
    /// Starts to serve. Every route but `/metrics` answers 503 until [`set_ready`](Self::set_ready).
    pub fn spawn(listener: TcpListener, tls: Option<Arc<Tls>>, exporter: Exporter) -> Arc<Self> {
        let admin = Arc::new(Self { exporter, ready: OnceLock::new(), phase: watch::Sender::new(Phase::Serving) });
        let routes = actions::routes()
            .merge(queries::private_routes())
            // Each layer covers the routes above it.
            .route_layer(middleware::map_request_with_state(admin.clone(), authenticate))
            .merge(queries::open_routes())
            .route("/status", get(status))
            .route("/snapshots", get(snapshots))
            .route_layer(middleware::map_request(no_web_pages))
            .route("/", get(|admin, client, headers| status_page(admin, client, headers, false)))
            .route("/details", get(|admin, client, headers| status_page(admin, client, headers, true)))
            .route("/health", get(health))
            .route("/ready", get(ready))
            .route("/metrics", get(metrics))
            .with_state(admin.clone())
            .into_make_service_with_connect_info::<SocketAddr>();
        match tls {
            // Through `tap_io`, axum takes a client's address from any listener.
            Some(tls) => {
                tokio::spawn(axum::serve(TlsListener::new(listener, tls).tap_io(|_| {}), routes).into_future())
            }
            None => tokio::spawn(axum::serve(listener, routes).into_future()),
        };
        admin
    }

    /// Says that CQL is being served.
    pub fn set_ready(&self, node: Arc<Node>, auth: AdminAuth) {
        self.ready.get_or_init(|| (node, auth));
    }

    fn ready(&self) -> Result<&(Arc<Node>, AdminAuth)> {
        self.ready.get().ok_or_else(|| failure(StatusCode::SERVICE_UNAVAILABLE, "Terrace is starting"))
    }

    pub(super) fn node(&self) -> Result<&Arc<Node>> {
        Ok(&self.ready()?.0)
    }

    /// Checks a request's credential, and audits a wrong one.
    async fn operator(&self, headers: &HeaderMap, client: SocketAddr) -> Result<Operator> {
        let (node, auth) = self.ready()?;
        let operator = auth.check(headers, client).await;
        if operator.is_err() && headers.contains_key(header::AUTHORIZATION) {
            let unknown = Operator { user: None, source: Some(client) };
            let entry = unknown.entry("UNAUTHORIZED_ATTEMPT", "a wrong credential at the admin port");
            node.engine.audit().append(&Entry { category: Category::Auth, ..entry });
        }
        operator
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

/// Lets an operator through, and audits what it asks to be done.
async fn authenticate(
    State(admin): State<Arc<AdminServer>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    mut request: Request,
) -> std::result::Result<Request, Response> {
    let node = admin.node().map_err(IntoResponse::into_response)?;
    let operator = admin.operator(request.headers(), client).await.map_err(|refusal| challenge(refusal, "Bearer"))?;
    // Settings are audited once they have been parsed, since a refused value may be a secret.
    if request.method() == Method::POST && request.uri().path() != "/set" {
        node.engine.audit().append(&operator.entry("ACTION", &request.uri().to_string()));
    }
    request.extensions_mut().insert(operator);
    Ok(request)
}

fn challenge((status, text): (StatusCode, String), scheme: &'static str) -> Response {
    (status, [(header::WWW_AUTHENTICATE, scheme)], text).into_response()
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
    let (tables, figures) = admin.node().ok().map_or_else(Default::default, |node| {
        node.cluster.iter().for_each(|cluster| cluster.report_gauges());
        crate::telemetry::report_engine(&node.engine);
        node.backups.report_gauges();
        (node.database.report_gauges().tables, TableFigures::in_use(node))
    });
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], admin.exporter.render(&tables, &figures))
}

async fn status(State(admin): State<Arc<AdminServer>>) -> Result<Json<Status>> {
    Ok(Json(Status::new(admin.node()?)))
}

async fn snapshots(State(admin): State<Arc<AdminServer>>) -> Result<Json<Vec<Snapshot>>> {
    admin.call(|database| Ok(Json(database.snapshots().into_iter().map(Snapshot::from).collect()))).await
}

/// The page has its details if they are asked for, or if the request has the credential anyway.
async fn status_page(
    State(admin): State<Arc<AdminServer>>,
    ConnectInfo(client): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    wants_details: bool,
) -> Result<Response> {
    let node = admin.node()?;
    let is_checked = wants_details || headers.contains_key(header::AUTHORIZATION);
    let has_details = match OptionFuture::from(is_checked.then(|| admin.operator(&headers, client))).await {
        Some(Err(refusal)) if wants_details => {
            return Ok(challenge(refusal, "Basic realm=\"Terrace\", charset=\"UTF-8\""));
        }
        operator => operator.is_some_and(|operator| operator.is_ok()),
    };
    let policy = (header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'");
    let page = page::render(&Overview::gather(node, true).await, has_details);
    Ok(([policy, (header::CACHE_CONTROL, "no-store")], Html(page.into_string())).into_response())
}
