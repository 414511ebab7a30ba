//! A folder of an object store: on a file system, or in S3.
//!
//! Its requests run on threads of their own, which give way to those that serve clients. Each has a time limit.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio::time::timeout;
use url::Url;

use crate::metrics::METRICS;
use crate::{Error, Result, records, refuse};

/// How long a request, or the next bytes of a long one, may take.
pub const TIMEOUT: Duration = Duration::from_secs(120);
/// How long a request that the store refuses is repeated.
const RETRY_TIME: Duration = Duration::from_secs(15);
const NICENESS: i32 = 10;
const MAX_BLOCKING_THREADS: usize = 16;

static IO: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_name("terrace-backup")
        // On Linux, niceness is per thread. If the call is refused, backups take an equal share.
        .on_thread_start(|| _ = rustix::process::setpriority_process(None, NICENESS))
        .enable_all()
        .build()
});

/// How buckets are reached. Credentials, and whatever is not given here, come from the `AWS_` variables.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// The URL of a store other than Amazon's.
    pub endpoint: Option<String>,
    /// The bucket's region.
    pub region: Option<String>,
}

#[derive(Clone)]
pub struct Bucket {
    pub store: Arc<dyn ObjectStore>,
    prefix: Path,
    url: String,
}

/// An entry of a listing.
pub struct Object {
    /// Within the bucket's folder.
    pub path: String,
    pub size: u64,
    /// In seconds, by the store's clock.
    pub modified: i64,
}

pub enum Location {
    Folder(PathBuf),
    S3 { bucket: String, prefix: Path },
}

impl Location {
    /// An absolute path counts as a folder too.
    pub fn parse(text: &str) -> Option<Self> {
        if text.starts_with('/') {
            return Some(Self::Folder(text.into()));
        }
        let is_plain =
            |url: &Url| url.query().or(url.fragment()).or(url.password()).is_none() && url.username().is_empty();
        let url = Url::parse(text).ok().filter(|url| is_plain(url) && url.port().is_none() && text.contains("://"))?;
        match url.scheme() {
            "file" => url.to_file_path().ok().map(Self::Folder),
            "s3" => Some(Self::S3 { bucket: url.host_str()?.into(), prefix: Path::from_url_path(url.path()).ok()? }),
            _ => None,
        }
    }
}

/// Checks the form of a store's URL. The error completes the sentence "it must be ...".
pub fn check_url(url: &str) -> Result<(), &'static str> {
    Location::parse(url).map(drop).ok_or("file:///path or s3://bucket/prefix, with no credentials in it")
}

/// Runs work on the threads of the stores. It is cancelled if the future is dropped.
pub async fn on_io_threads<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    let (runtime, mut task) = (IO.as_ref().map_err(|error| Error::Server(error.to_string()))?, JoinSet::new());
    task.spawn_on(work, runtime.handle());
    task.join_next()
        .await
        .and_then(|joined| joined.ok())
        .ok_or_else(|| Error::Server("a task of a backup failed".into()))?
}

/// Runs a blocking call on the threads of the runtime that it is called on.
pub async fn blocking<T: Send + 'static>(call: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(call).await.map_err(|error| Error::Server(error.to_string()))?
}

impl Bucket {
    /// Makes no request.
    pub fn open(url: &str, s3: &S3Options) -> Result<Self> {
        let unusable = |error: &dyn std::error::Error| Error::Invalid(format!("cannot use {url:?}: {error}"));
        let (store, prefix): (Arc<dyn ObjectStore>, _) = match Location::parse(url) {
            Some(Location::Folder(path)) => {
                let prefix = Path::from_absolute_path(path).map_err(|error| unusable(&error))?;
                (Arc::new(LocalFileSystem::new().with_fsync(true)), prefix)
            }
            Some(Location::S3 { bucket, prefix }) => {
                // It fails only if there is one already.
                #[allow(deprecated, reason = "the other provider needs more than a C compiler to build")]
                let _ = rustls::crypto::ring::default_provider().install_default();
                (Arc::new(s3_builder(s3).with_bucket_name(bucket).build().map_err(|error| unusable(&error))?), prefix)
            }
            None => refuse!("a backup's URL must be {}", check_url(url).err().unwrap_or_default()),
        };
        Ok(Self { store, prefix, url: url.trim_end_matches('/').into() })
    }

    pub fn inside(&self, folder: &str) -> Self {
        Self { store: self.store.clone(), prefix: self.location_of(folder), url: format!("{}/{folder}", self.url) }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn location_of(&self, path: &str) -> Path {
        self.prefix.parts().chain(path.split('/').map(Into::into)).collect()
    }

    /// An error that says what is wrong with an object.
    pub fn damage(&self, path: &str, problem: &str) -> Error {
        Error::ReadFailure(format!("{}/{path} {problem}", self.url))
    }

    /// Awaits one request about an object, within the time limit.
    pub async fn request<T>(&self, path: &str, request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
        match timeout(TIMEOUT, request).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error)) => Err(Error::Overloaded(format!("the store has failed at {}/{path}: {error}", self.url))),
            Err(_) => Err(Error::Overloaded(format!("the store does not answer at {}/{path}", self.url))),
        }
    }

    /// Like [`Bucket::request`]. `None` if there is no such object.
    pub async fn lookup<T>(
        &self,
        path: &str,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<Option<T>> {
        let found = async {
            match request.await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                other => other.map(Some),
            }
        };
        self.request(path, found).await
    }

    pub async fn put_bytes(&self, path: &str, bytes: Vec<u8>) -> Result<()> {
        let (this, path) = (self.clone(), path.to_owned());
        on_io_threads(async move {
            this.request(&path, this.store.put(&this.location_of(&path), bytes.into())).await.map(drop)
        })
        .await
    }

    pub async fn put(&self, path: &str, record: &impl Serialize) -> Result<()> {
        self.put_bytes(path, records::seal(path, record)).await
    }

    pub async fn get<T: DeserializeOwned + Send + 'static>(&self, path: &str) -> Result<T> {
        self.get_if_present(path).await?.ok_or_else(|| self.damage(path, "is missing"))
    }

    pub async fn get_if_present<T: DeserializeOwned + Send + 'static>(&self, path: &str) -> Result<Option<T>> {
        let (this, path) = (self.clone(), path.to_owned());
        on_io_threads(async move {
            let get = async { this.store.get(&this.location_of(&path)).await?.bytes().await };
            let Some(bytes) = this.lookup(&path, get).await? else { return Ok(None) };
            METRICS.downloaded.increment(bytes.len() as u64);
            records::unseal(&path, &bytes).map(Some).map_err(|problem| this.damage(&path, problem))
        })
        .await
    }

    /// The objects in a folder whose paths sort after `after`, in no order.
    pub async fn list(&self, folder: &'static str, after: Option<String>) -> Result<Vec<Object>> {
        let this = self.clone();
        on_io_threads(async move {
            let (location, mut objects) = (this.location_of(folder), Vec::new());
            let mut listing = match after {
                Some(after) => this.store.list_with_offset(Some(&location), &this.location_of(&after)),
                None => this.store.list(Some(&location)),
            };
            while let Some(meta) = this.request(folder, listing.try_next()).await? {
                let name = meta.location.filename().filter(|&name| location.clone().join(name) == meta.location);
                let (size, modified) = (meta.size, meta.last_modified.timestamp());
                objects.extend(name.map(|name| Object { path: format!("{folder}/{name}"), size, modified }));
            }
            Ok(objects)
        })
        .await
    }

    /// The names of the folders in this one.
    pub async fn folders(&self) -> Result<Vec<String>> {
        let this = self.clone();
        on_io_threads(async move {
            let listing = this.request("", this.store.list_with_delimiter(Some(&this.prefix))).await?;
            Ok(listing.common_prefixes.iter().filter_map(|path| path.filename().map(String::from)).collect())
        })
        .await
    }

    /// Removes objects, which need not exist.
    pub async fn delete(&self, paths: &[String]) -> Result<()> {
        let (this, locations): (_, Vec<_>) =
            (self.clone(), paths.iter().map(|path| Ok(self.location_of(path))).collect());
        on_io_threads(async move {
            let mut deletions = this.store.delete_stream(stream::iter(locations).boxed());
            while !matches!(this.lookup("", deletions.try_next()).await?, Some(None)) {}
            Ok(())
        })
        .await
    }
}

fn s3_builder(S3Options { endpoint, region }: &S3Options) -> AmazonS3Builder {
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: Duration::from_secs(3), base: 2.0 };
    let mut builder = AmazonS3Builder::from_env()
        .with_retry(RetryConfig { backoff, max_retries: 10, retry_timeout: RETRY_TIME })
        // Every object has a checksum of its own, and SHA-256 would take most of a backup's CPU time.
        .with_unsigned_payload(true)
        // A whole SSTable is one response, so only silence has a limit.
        .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "1day");
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint).with_allow_http(endpoint.starts_with("http://"));
    }
    match region {
        Some(region) => builder.with_region(region),
        None => builder,
    }
}
