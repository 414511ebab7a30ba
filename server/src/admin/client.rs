//! Makes the requests of `terrace admin`.

use std::path::Path;
use std::sync::OnceLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use reqwest::blocking::RequestBuilder;
use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;

use super::credential::Credential;
use super::report;
use crate::access::client_tls;
use crate::diagnostics::status::Status;
use crate::progress::Progress;

const GET_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(300);

/// A parameter of a request. One with no value is left out.
pub type Parameter<'a> = (&'a str, Option<String>);

pub struct Client<'a> {
    address: &'a str,
    scheme: &'static str,
    http: reqwest::blocking::Client,
    credential: &'a Credential,
    /// The credential's header, once the server has asked for it.
    authorization: OnceLock<String>,
}

impl<'a> Client<'a> {
    /// With `tls_ca` it speaks TLS.
    pub fn new(address: &'a str, credential: &'a Credential, tls_ca: Option<&Path>) -> Result<Self> {
        let (scheme, tls) = match tls_ca {
            Some(ca) => ("https", (*client_tls::config("-", ca, None, false)?).clone()),
            None => ("http", client_tls::trusting_none()?),
        };
        let http = reqwest::blocking::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        let http = http.timeout(None).connect_timeout(GET_TIMEOUT).tls_backend_preconfigured(tls).build()?;
        Ok(Self { address, scheme, http, credential, authorization: OnceLock::new() })
    }

    pub fn get(&self, path: &str) -> Result<String> {
        self.send(|| self.request(Method::GET, path, &[]).timeout(GET_TIMEOUT))
    }

    /// Gets some JSON.
    pub fn query<T: DeserializeOwned>(&self, path: &str, parameters: &[Parameter<'_>]) -> Result<T> {
        self.parse(&self.send(|| self.request(Method::GET, path, parameters).timeout(GET_TIMEOUT))?)
    }

    /// Waits for an action that answers in JSON, and has no progress to show.
    pub fn post<T: DeserializeOwned>(&self, path: &str, parameters: &[Parameter<'_>]) -> Result<T> {
        self.parse(&self.send(|| self.request(Method::POST, path, parameters))?)
    }

    pub fn status(&self) -> Result<Status> {
        self.query("status", &[])
    }

    pub fn parse<T: DeserializeOwned>(&self, json: &str) -> Result<T> {
        serde_json::from_str(json).with_context(|| self.unreachable())
    }

    /// Waits for an action to be done, and meanwhile shows the progress of a backup or a restore, the groups that are moving,
    /// or the server's largest flush or compaction.
    pub fn run_action<'p>(&self, action: &str, parameters: impl IntoIterator<Item = Parameter<'p>>) -> Result<String> {
        let parameters: Vec<_> = parameters.into_iter().collect();
        let (is_waiting, done) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                let (mut progress, mut most) = (Progress::default(), 0);
                while done.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                    let Ok(status) = self.status() else { continue };
                    let of_backups = match action {
                        "backup" => status.backups.backup,
                        _ => status.backups.restore.filter(|_| matches!(action, "restore" | "verifybackup")),
                    };
                    if let Some(work) = of_backups {
                        progress.show(&work.step, work.share, &format!("{} moved", ByteSize(work.bytes)));
                    } else if let Some(left @ 1..) =
                        status.cluster.map(|it| it.moving).filter(|_| action == "decommission")
                    {
                        most = left.max(most);
                        progress.show(
                            "moving replicas",
                            1.0 - left as f64 / most as f64,
                            &format!("groups left: {left}"),
                        );
                    } else if let Some(task) = status.compactions.running.iter().max_by_key(|task| task.bytes) {
                        let detail = format!("of {}, time left: {}", ByteSize(task.bytes), report::time_left(task));
                        progress.show(&format!("{} of {}", task.kind, task.table), task.done, &detail);
                    }
                }
            });
            let _is_waiting = is_waiting;
            self.send(|| self.request(Method::POST, action, &parameters))
        })
    }

    fn request(&self, method: Method, path: &str, parameters: &[Parameter<'_>]) -> RequestBuilder {
        let given: Vec<_> = parameters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))).collect();
        self.http.request(method, format!("{}://{}/{path}", self.scheme, self.address)).query(&given)
    }

    fn send(&self, request: impl Fn() -> RequestBuilder) -> Result<String> {
        let send = |request: RequestBuilder| request.send().map_err(reqwest::Error::without_url);
        let mut response = send(request()).with_context(|| self.unreachable())?;
        if response.status() == StatusCode::UNAUTHORIZED {
            let header = self.authorization.get().cloned().map_or_else(|| self.credential.header(self.address), Ok)?;
            let authorized = request().header(AUTHORIZATION, self.authorization.get_or_init(|| header));
            response = send(authorized).with_context(|| self.unreachable())?;
        }
        let (status, text) = (response.status(), response.text().with_context(|| self.unreachable())?);
        ensure!(status == StatusCode::OK, "{} (HTTP {})", text.trim_end(), status.as_u16());
        Ok(text)
    }

    fn unreachable(&self) -> String {
        let tls = if self.scheme == "http" { " With tls.admin, give --tls-ca." } else { "" };
        format!("no answer from {}; is Terrace running, and is that its admin_listen?{tls}", self.address)
    }
}
