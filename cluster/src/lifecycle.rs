//! The run state of a node, and its background tasks. Any component may spawn a task, wake maintenance or end the node.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use crate::Error;

#[derive(Default)]
pub struct Lifecycle {
    is_serving: AtomicBool,
    is_retiring: AtomicBool,
    /// The first reason why the node cannot go on.
    end: watch::Sender<Option<Error>>,
    maintenance: Notify,
    tasks: Mutex<JoinSet<()>>,
}

impl Lifecycle {
    /// Whether the node serves clients.
    pub fn is_serving(&self) -> bool {
        self.is_serving.load(Relaxed)
    }

    pub fn start_serving(&self) {
        self.is_serving.store(true, Relaxed);
    }

    /// Whether the node is shutting down, and so gives away its leaderships.
    pub fn is_retiring(&self) -> bool {
        self.is_retiring.load(Relaxed)
    }

    pub fn start_retiring(&self) {
        self.is_serving.store(false, Relaxed);
        self.is_retiring.store(true, Relaxed);
    }

    /// Records that the node cannot go on. The first reason is kept.
    pub fn end_with(&self, error: Error) {
        self.end.send_modify(|end| *end = end.take().or(Some(error)));
    }

    pub fn has_ended(&self) -> bool {
        self.end.borrow().is_some()
    }

    /// Waits until the node cannot go on, and returns the reason.
    pub async fn ended(&self) -> Error {
        let end = self.end.subscribe().wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        end.unwrap_or(Error::Removed)
    }

    /// Has the maintenance loop run without waiting for its next tick.
    pub fn wake_maintenance(&self) {
        self.maintenance.notify_one();
    }

    pub fn maintenance_woken(&self) -> Notified<'_> {
        self.maintenance.notified()
    }

    /// Runs a task until the node closes.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }

    /// Aborts all tasks, and waits for them to end.
    pub async fn stop_tasks(&self) {
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
    }
}
