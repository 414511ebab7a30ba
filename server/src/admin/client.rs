//! Makes the requests of `terrace admin`.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use minreq::Request;
use serde::de::DeserializeOwned;

use super::credential::Credential;
use super::report;
use super::status::Status;
use crate::progress::Progress;

const GET_TIMEOUT_SECONDS: u64 = 30;
const POLL: Duration = Duration::from_millis(300);

/// A parameter of an action. One with no value is left out.
pub type Parameter = (&'static str, Option<String>);

pub struct Client<'a> {
    pub address: &'a str,
    pub credential: &'a Credential,
}

impl Client<'_> {
    pub fn get(&self, path: &str) -> Result<String> {
        self.send(minreq::get(format!("http://{}/{path}", self.address)).with_timeout(GET_TIMEOUT_SECONDS))
    }

    pub fn status(&self) -> Result<Status> {
        self.parse(&self.get("status")?)
    }

    pub fn parse<T: DeserializeOwned>(&self, json: &str) -> Result<T> {
        serde_json::from_str(json).with_context(|| self.unreachable())
    }

    /// Waits for an action to be done, and meanwhile shows the progress of a backup or a restore, the groups that are moving,
    /// or the server's largest flush or compaction.
    pub fn run_action(&self, action: &str, parameters: impl IntoIterator<Item = Parameter>) -> Result<String> {
        let given = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let request = minreq::post(format!("http://{}/{action}", self.address));
        let request = given.fold(request, |request, (name, value)| request.with_param(name, &value));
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
            self.send(request)
        })
    }

    fn send(&self, request: Request) -> Result<String> {
        let mut response = request.clone().send().with_context(|| self.unreachable())?;
        if response.status_code == 401 {
            let authorized = request.with_header("Authorization", self.credential.header(self.address)?);
            response = authorized.with_max_redirects(0).send().with_context(|| self.unreachable())?;
        }
        let text = response.as_str().with_context(|| self.unreachable())?;
        ensure!(response.status_code == 200, "{} (HTTP {})", text.trim_end(), response.status_code);
        Ok(text.to_owned())
    }

    fn unreachable(&self) -> String {
        format!("no answer from {}; is Terrace running, and is that its admin_listen?", self.address)
    }
}
