//! Keeps the removal of old backups apart from everything that reads or reuses objects, on any machine.
//!
//! A lease is an object that its holder keeps writing. Each side writes its own and then looks for the other's, so at least one
//! sees the other. A removal then gives way, and a user waits. Ages are told by the store's clock.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::bucket::Bucket;
use crate::layout::{LEASES, nonce};
use crate::{Error, Result};

const RENEWAL: Duration = Duration::from_secs(10);
/// A holder relies on its lease for so long after a renewal, and others honour it for so long.
const TRUSTED: Duration = Duration::from_secs(30);
const HONOURED: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(200);
const USE: &str = "use";
const REMOVAL: &str = "removal";

/// A lease that is dropped without [`Lease::release`] runs out.
pub struct Lease {
    bucket: Bucket,
    path: String,
    renewed: Arc<Mutex<Instant>>,
    renewals: JoinSet<()>,
}

impl Lease {
    /// Nothing is removed from the bucket while this is held.
    pub async fn for_use(bucket: &Bucket) -> Result<Self> {
        let lease = Self::write(bucket, USE).await?;
        loop {
            match lease.sees(REMOVAL).await {
                Ok(true) => sleep(POLL).await,
                Ok(false) => return Ok(lease),
                Err(error) => {
                    lease.release().await;
                    return Err(error);
                }
            }
        }
    }

    /// `None` while the bucket is in use.
    pub async fn for_removal(bucket: &Bucket) -> Result<Option<Self>> {
        let lease = Self::write(bucket, REMOVAL).await?;
        match lease.sees(USE).await {
            Ok(false) => Ok(Some(lease)),
            other => {
                lease.release().await;
                other.map(|_| None)
            }
        }
    }

    async fn write(bucket: &Bucket, kind: &str) -> Result<Self> {
        let (path, renewed) = (format!("{LEASES}/{kind}-{:020}", nonce()), Arc::new(Mutex::new(Instant::now())));
        bucket.put_bytes(&path, Vec::new()).await?;
        let mut lease =
            Self { bucket: bucket.clone(), path: path.clone(), renewed: renewed.clone(), renewals: JoinSet::new() };
        let bucket = bucket.clone();
        lease.renewals.spawn(async move {
            loop {
                sleep(RENEWAL).await;
                let start = Instant::now();
                // A lease that has lapsed stays so, since the other side may have acted meanwhile.
                if bucket.put_bytes(&path, Vec::new()).await.is_ok() && renewed.lock().elapsed() < HONOURED - RENEWAL {
                    *renewed.lock() = start;
                }
            }
        });
        Ok(lease)
    }

    /// Whether there is a live lease of this kind. It removes those that have run out.
    async fn sees(&self, kind: &str) -> Result<bool> {
        let leases = self.bucket.list(LEASES, None).await?;
        let own = leases.iter().find(|lease| lease.path == self.path).ok_or_else(lapsed)?.modified;
        let (live, dead): (Vec<_>, Vec<_>) =
            leases.into_iter().partition(|it| own - it.modified <= HONOURED.as_secs() as i64);
        self.bucket.delete(&dead.into_iter().map(|lease| lease.path).collect::<Vec<_>>()).await?;
        Ok(live.iter().any(|lease| lease.path.starts_with(&format!("{LEASES}/{kind}-"))))
    }

    /// Fails unless others are sure to honour the lease for another minute.
    pub fn check(&self) -> Result<()> {
        if self.renewed.lock().elapsed() < TRUSTED { Ok(()) } else { Err(lapsed()) }
    }

    pub async fn release(mut self) {
        self.renewals.shutdown().await;
        let (bucket, paths) = (self.bucket, [self.path]);
        if bucket.delete(&paths).await.is_err() {
            // The other side would wait until it has run out.
            tokio::spawn(timeout(HONOURED, async move {
                while bucket.delete(&paths).await.is_err() {
                    sleep(5 * POLL).await;
                }
            }));
        }
    }
}

fn lapsed() -> Error {
    Error::Overloaded("the store has been out of reach for too long".into())
}
