//! A server's side of an import. The files of a load wait in a folder of the data directory until it is committed.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use parking_lot::Mutex;
use terrace_cql::schema::Table;
use terrace_cql::{Engine, Error, LoadHandler, Result};
use terrace_storage::store::{BulkLoader, LoadSource, StoreFuture, read_error, write_error};
use terrace_storage::{Database, ExportListing, ExportSource, LoadFolder, Mutation, Token};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use crate::metrics::METRICS;
use crate::wire::{DONE, Request, TableRef};

/// A load that has not been heard of for this long is dropped. A cluster removes the folder of one a little later.
const LIFETIME: Duration = Duration::from_secs(300);
/// How long a request waits for work that goes on without it.
const WAIT: Duration = Duration::from_secs(5);
const MAX_LOADS: usize = 256;
/// After so many bytes of a file, the disk must have room for as many more.
const ROOM: u64 = 16 << 20;
const READ_SIZE: u64 = 1 << 20;

/// Serves the requests of [`wire`](crate::wire).
pub struct Receiver {
    engine: Weak<Engine>,
    database: Database,
    loader: Arc<dyn BulkLoader>,
    loads: Mutex<HashMap<Uuid, Arc<Load>>>,
}

struct Load {
    folder: Arc<LoadFolder>,
    /// The size and the checksum of each whole file.
    files: Mutex<HashMap<u64, (u64, u32)>>,
    last_used: Mutex<Instant>,
    /// Set once it is committed.
    outcome: Mutex<Option<watch::Receiver<Option<Result<()>>>>>,
}

impl Receiver {
    /// Has the engine accept imports, for as long as it lives.
    pub fn start(engine: &Arc<Engine>, database: Database, loader: Arc<dyn BulkLoader>) {
        let receiver = Arc::new(Self { engine: Arc::downgrade(engine), database, loader, loads: Mutex::default() });
        LazyLock::force(&METRICS);
        tokio::spawn(drop_old_loads(Arc::downgrade(&receiver)));
        engine.handle_loads(receiver);
    }

    async fn serve(&self, engine: &Engine, request: Request) -> Result<Vec<u8>> {
        let (restorer, answer) = (engine.restorer(), |is_done| if is_done { DONE.into() } else { Vec::new() });
        match request {
            Request::Describe((keyspace, table)) => return Ok(restorer.definition(&keyspace, &table).await?.encode()),
            Request::NoteLoad(table) => {
                let table = find(engine, &table).await?;
                restorer.note_load(&table.keyspace, &table.name).await?;
            }
            Request::Append { load, file, offset, bytes, crc } => {
                let (load, end) =
                    (self.load(load, file == LoadFolder::LISTING)?, offset.saturating_add(bytes.len() as u64));
                METRICS.received_files.increment(bytes.len() as u64);
                let folder = load.folder.clone();
                let append = move || {
                    if offset % ROOM == 0 {
                        folder.missing(&[(file, ROOM)].into())?;
                    }
                    folder.append(file, offset, &bytes, crc.is_some())
                };
                blocking(append).await.map_err(write_error)?;
                load.files.lock().extend(crc.map(|crc| (file, (end, crc))));
            }
            Request::Commit(load, table) => {
                let mut outcome = self.commit(self.load(load, false)?, &*find(engine, &table).await?);
                let ended = timeout(WAIT, outcome.wait_for(Option::is_some)).await;
                return ended.ok().and_then(|it| it.ok()?.clone()).transpose().map(|it| answer(it.is_some()));
            }
            Request::Write(table, bytes) => {
                let table = find(engine, &table).await?;
                let mutation = Mutation::decode(&bytes).filter(|it| it.tables().all(|id| id == table.id));
                METRICS.received_writes.increment(bytes.len() as u64);
                restorer.write(mutation.ok_or_else(|| Error::Invalid("a mutation is malformed".into()))?).await?;
            }
            Request::AwaitViews(table) => {
                let table = find(engine, &table).await?;
                let built = restorer.wait_for_views_of(&table.keyspace, |base| base == table.name);
                return Ok(answer(timeout(WAIT, built).await.is_ok()));
            }
        }
        Ok(Vec::new())
    }

    fn load(&self, id: Uuid, may_be_new: bool) -> Result<Arc<Load>> {
        let mut loads = self.loads.lock();
        if may_be_new && !loads.contains_key(&id) {
            if loads.values().filter(|load| !load.has_ended()).count() >= MAX_LOADS {
                return Err(Error::Overloaded("too many loads are under way; use fewer --jobs".into()));
            }
            let (folder, last_used) =
                (self.database.load_folder(Uuid::new_v4().as_u64_pair().0).into(), Instant::now().into());
            loads.insert(id, Arc::new(Load { folder, files: Mutex::default(), last_used, outcome: Mutex::default() }));
        }
        // The import then starts the load again, as after any failure that may pass.
        let load = loads.get(&id).ok_or_else(|| Error::Overloaded("the files of a load are no longer here".into()))?;
        *load.last_used.lock() = Instant::now();
        Ok(load.clone())
    }

    fn commit(&self, load: Arc<Load>, table: &Table) -> watch::Receiver<Option<Result<()>>> {
        let start = || {
            let ((sender, receiver), load, loader, table) =
                (watch::channel(None), load.clone(), self.loader.clone(), table.id);
            tokio::spawn(async move {
                let folder = load.folder.clone();
                let outcome = match blocking(move || ExportListing::decode(&folder.listing()?)).await {
                    Ok(listing) if load.has_files_of(&listing) => loader.load(table, &listing, &*load).await,
                    Ok(_) => Err(Error::Invalid("a load lacks some of its files".into())),
                    Err(error) => Err(read_error(error)),
                };
                load.remove().await;
                sender.send_replace(Some(outcome));
            });
            receiver
        };
        load.outcome.lock().get_or_insert_with(start).clone()
    }
}

impl LoadHandler for Receiver {
    fn handle<'a>(&'a self, request: &'a [u8]) -> StoreFuture<'a, Vec<u8>> {
        Box::pin(async move {
            let engine = self.engine.upgrade().ok_or_else(|| Error::Overloaded("the server is stopping".into()))?;
            self.serve(&engine, Request::decode(request)?).await
        })
    }
}

async fn find(engine: &Engine, TableRef { name: (keyspace, name), id }: &TableRef) -> Result<Arc<Table>> {
    let table = engine.restorer().current_schema().await?.keyspace(keyspace)?.table(name)?.clone();
    match table.id.0 == *id && table.view().is_none() && !table.is_virtual {
        true => Ok(table),
        false => Err(Error::Invalid(format!("{keyspace}.{name} has been replaced during the import"))),
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> terrace_storage::Result<T> + Send + 'static,
) -> terrace_storage::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|it| terrace_storage::Error::Stopped(it.to_string().into()))?
}

async fn drop_old_loads(receiver: Weak<Receiver>) {
    loop {
        sleep(LIFETIME / 10).await;
        let Some(receiver) = receiver.upgrade() else { return };
        let is_old =
            |_: &Uuid, load: &mut Arc<Load>| Arc::strong_count(load) == 1 && load.last_used.lock().elapsed() > LIFETIME;
        let old: Vec<_> = receiver.loads.lock().extract_if(is_old).collect();
        for (_, load) in old {
            load.remove().await;
        }
    }
}

impl Load {
    fn has_ended(&self) -> bool {
        self.outcome.lock().as_ref().is_some_and(|outcome| outcome.borrow().is_some())
    }

    fn has_files_of(&self, listing: &ExportListing) -> bool {
        let (wanted, files) = (listing.files_within(&(Token::MIN..=Token::MAX)), self.files.lock());
        wanted.iter().all(|(number, size)| files.get(number).is_some_and(|file| file.0 == *size))
    }

    async fn remove(&self) {
        let folder = self.folder.clone();
        let _ = tokio::task::spawn_blocking(move || folder.remove()).await;
    }
}

impl LoadSource for Load {
    fn read(&self, file: u64) -> BoxStream<'_, Result<Vec<u8>>> {
        let (size, crc) = self.files.lock().get(&file).copied().unwrap_or_default();
        let next = move |(offset, mut hasher): (u64, crc32fast::Hasher)| async move {
            let (folder, mut bytes) = (self.folder.clone(), vec![0; READ_SIZE.min(size - offset) as usize]);
            let bytes =
                blocking(move || folder.read_at(file, &mut bytes, offset).map(|()| bytes)).await.map_err(read_error)?;
            let end = offset + bytes.len() as u64;
            hasher.update(&bytes);
            if end == size && hasher.clone().finalize() != crc {
                return Err(Error::Overloaded("a file of a load was damaged on its way".into()));
            }
            Ok((end > offset).then_some((bytes, (end, hasher))))
        };
        stream::try_unfold((0, crc32fast::Hasher::new()), next).boxed()
    }
}
