//! What backups and restores ask of a cluster: an archive of its logs, and loads of SSTables.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use terrace_cql::{Engine, NodeInfo, Options};
use terrace_storage::store::{Archivable, Cursor, LoadSource, LogAction, Result, read_error};
use terrace_storage::{Database, Env, Export, ExportListing, ExportSource, MemoryFs, Span, Token};
use tokio::time::sleep;

use crate::counters;
use crate::node::Running;
use crate::workload::{Workload, replication, session};
use crate::world::moment;

const PERIOD: Duration = Duration::from_secs(2);

/// What the store of a backup would have.
#[derive(Default)]
pub struct Archive {
    cursor: Cursor,
    /// The timestamps of all that was written.
    pub versions: BTreeSet<i64>,
    /// It has every write that began after the first of these times, and was acknowledged before the second.
    pub span: (Duration, Duration),
}

/// Archives the logs whenever this node coordinates.
pub async fn run(workload: Arc<Workload>, node: Running) {
    let (source, mut failures) = (node.cluster.archivable(), 0);
    let shared = Arc::downgrade(&source);
    let handler = move |from: Vec<u8>| Box::pin(read(shared.upgrade().unwrap(), from)) as _;
    source.start_archiving(1 << 30, Arc::new(handler));
    loop {
        sleep(PERIOD).await;
        if source.tenure().is_some() {
            failures = if round(&workload, &*source, failures).await == Ok(true) { 0 } else { failures + 1 };
        }
    }
}

async fn read(source: Arc<dyn Archivable>, from: Vec<u8>) -> Result<Vec<u8>> {
    let (mut reader, mut versions) = (source.read_logs(postcard::from_bytes(&from).unwrap()).await?, Vec::new());
    while let Some(events) = reader.next_events().map_err(read_error)? {
        for event in events {
            let LogAction::Write(mutation) = event.action else { continue };
            for partition in mutation.updates().map(|update| update.partition) {
                versions.extend(partition.deletion().map(|deletion| deletion.timestamp));
                versions.extend(partition.rows(Span::ALL).flat_map(|row| row.cells()).map(|cell| cell.timestamp));
            }
        }
    }
    Ok(postcard::to_stdvec(&(reader.end(), reader.has_gap(), versions)).unwrap())
}

async fn round(workload: &Workload, source: &dyn Archivable, attempt: usize) -> Result<bool> {
    let (started, cursor) = (moment(), workload.archive.lock().cursor.clone());
    let survey = source.survey(&cursor, attempt).await?;
    for (node, streams) in survey.reads {
        let from: Cursor = streams.into_iter().map(|it| (it, cursor.get(&it).copied().unwrap_or(1))).collect();
        let answer = source.call(node, postcard::to_stdvec(&from).unwrap()).await?;
        let ((end, has_gap, versions), mut archive): ((Cursor, bool, Vec<i64>), _) =
            (postcard::from_bytes(&answer).unwrap(), workload.archive.lock());
        archive.cursor.extend(end);
        archive.versions.extend(versions);
        if has_gap {
            archive.span.0 = moment();
            counters::add("archive_gaps", 1);
        }
    }
    if survey.is_complete {
        workload.archive.lock().span.1 = started;
    }
    Ok(survey.is_complete)
}

struct Files(Export);

impl LoadSource for Files {
    fn read(&self, number: u64) -> BoxStream<'_, Result<Vec<u8>>> {
        let mut bytes = vec![0; self.0.files().iter().find(|file| file.number == number).unwrap().size as usize];
        self.0.read_at(number, &mut bytes, 0).unwrap();
        stream::iter(bytes.chunks(700).map(|piece| Ok(piece.to_vec())).collect::<Vec<_>>()).boxed()
    }
}

/// Runs statements on a database of their own, and loads its SSTables into `ks.scratch`.
pub async fn load(node: &Running, create_table: &str, statements: &[String]) -> Result<()> {
    let env = Env { fs: Arc::new(MemoryFs::default()), ..node.database.env().clone() };
    let options =
        terrace_storage::Options { background: false, ssd_cache_size: 0, ..terrace_storage::Options::new("data") };
    let database = Database::open(options, env).unwrap();
    let engine = Engine::open(Arc::new(database.clone()), NodeInfo::default()).await?;
    let create_keyspace = format!("CREATE KEYSPACE ks {}", replication(1));
    for statement in [&create_keyspace, create_table].into_iter().chain(statements.iter().map(String::as_str)) {
        engine.query(&session(), statement, &Options::default()).await?;
    }
    let id_in = |engine: &Engine| engine.table_ids(Some("ks"), Some("scratch")).map(|ids| ids[0]);
    let export = database.export(id_in(&engine)?, Token::MIN..=Token::MAX).unwrap();
    let listing = ExportListing::decode(&export.listing().unwrap()).unwrap();
    node.cluster.bulk_loader().load(id_in(&node.engine)?, &listing, &Files(export)).await
}
