//! Runs the database's blocking calls away from the threads that serve requests, so that a disk which hangs holds up
//! only what needs it.

use std::sync::Arc;

use terrace_storage::{Database, Error, Result};
use tokio::task::JoinHandle;

use crate::host::Host;

#[derive(Clone)]
pub struct Blocking {
    pub database: Database,
    pub host: Arc<dyn Host>,
}

impl Blocking {
    /// The call runs to its end even if the handle is dropped. A database without threads gets none for this either.
    pub fn spawn<R: Send + 'static>(&self, call: impl FnOnce(&Database) -> R + Send + 'static) -> JoinHandle<R> {
        let database = self.database.clone();
        if database.has_threads() {
            return tokio::task::spawn_blocking(move || call(&database));
        }
        let host = self.host.clone();
        tokio::spawn(async move {
            host.wait_for_disk().await;
            call(&database)
        })
    }

    pub async fn run<R: Send + 'static>(
        &self,
        call: impl FnOnce(&Database) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.spawn(call).await.unwrap_or_else(|error| Err(Error::Stopped(error.to_string().into())))
    }
}
