//! openraft's storage suite, and what it leaves out: a log that is read from disk, and one that is recovered.

use std::sync::Arc;

use openraft::StorageError;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use terrace_storage::{Cell, ColumnId, Env, LogPosition, Mutation, Options, PartitionBuilder, TableId};

use super::config::{RaftEntry, Types};
use super::log_storage::{LogStorage, Start};
use super::state_machine::StateMachine;
use crate::entry::{Entry, EntryId, Op, Payload, Term};
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::node_store::{HardState, RangeScanner};
use crate::raft_log::{RaftLog, RecoveredNode};

const GROUP: GroupId = GroupId { keyspace: 1, slice: 0 };
const TABLE: TableId = TableId(1);

impl From<u64> for ReplicaId {
    fn from(number: u64) -> Self {
        Self { node: NodeId(number as u32), epoch: 0 }
    }
}

async fn open(env: &Env) -> Arc<RaftLog> {
    let options = Options { background: false, ssd_cache_size: 0, log_segment_size: 1 << 20, ..Options::new("data") };
    let (store, mut logs) = RecoveredNode::open(options, env.clone()).unwrap().start(Arc::new(crate::host::loopback()));
    let log = logs.pop().unwrap_or_else(|| {
        RaftLog::new(store.clone(), HardState::new(GROUP, 0.into(), store.new_namespace(false), &[]))
    });
    log.persist_hard_state().await.unwrap();
    log
}

/// Opens the log again, once the log writer's task and thread have let go of the database.
async fn reopen(log: Arc<RaftLog>, env: &Env) -> Arc<RaftLog> {
    drop(log);
    let options = Options { background: false, ssd_cache_size: 0, ..Options::new("data") };
    while matches!(RecoveredNode::open(options.clone(), env.clone()), Err(terrace_storage::Error::Locked(_))) {
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    open(env).await
}

fn state_machine(log: Arc<RaftLog>) -> StateMachine {
    let _turn = Arc::new(tokio::sync::Mutex::new(())).try_lock_owned().unwrap();
    let (on_ingest, stopped) = (|_, _, _, _| Box::pin(async {}) as _, tokio::sync::watch::channel(()).1);
    StateMachine {
        log,
        digests: Arc::default(),
        on_split: Arc::new(drop),
        on_ingest: Arc::new(on_ingest),
        stopped,
        _turn,
    }
}

struct Builder;

impl StoreBuilder<Types, LogStorage, StateMachine> for Builder {
    async fn build(&self) -> Result<((), LogStorage, StateMachine), StorageError<Types>> {
        let log = open(&Env::in_memory()).await;
        Ok(((), LogStorage(log.clone(), Start::Following), state_machine(log)))
    }
}

#[tokio::test]
async fn passes_openrafts_storage_suite() {
    Suite::test_all(Builder).await.unwrap();
}

fn id(term: u64, index: u64) -> EntryId {
    EntryId { term: Term { number: term, leader: 0.into() }, index }
}

/// An entry that writes one partition, whose key is the entry's id.
fn write(id: EntryId, schema: u64) -> RaftEntry {
    let (mut mutation, mut edits) = (Mutation::new(), PartitionBuilder::new());
    edits.row(&[]).cell(Cell::new(ColumnId(0), &[7; 5000], 1, None));
    mutation.add(TABLE, &crate::encode(&id), &edits);
    Entry { id, payload: Payload::Op(Op::Write { mutation: mutation.into(), schema }), time: Some(7) }.into()
}

async fn apply(log: &Arc<RaftLog>, entries: Vec<RaftEntry>) {
    let entries = futures_util::stream::iter(entries.into_iter().map(|entry| Ok((entry, None))));
    state_machine(log.clone()).apply(entries).await.unwrap();
}

async fn rows(log: &RaftLog) -> Vec<EntryId> {
    let (mut scanner, mut ids) =
        (RangeScanner::all(&log.store.database, TABLE.within(log.namespace())), Vec::<EntryId>::new());
    while let Some(rows) = scanner.next().await.unwrap() {
        ids.extend(rows.updates().map(|update| postcard::from_bytes::<EntryId>(update.key).unwrap()));
    }
    ids.sort();
    ids
}

#[tokio::test]
async fn the_log_and_the_rows_follow_a_model_through_truncations_purges_and_restarts() {
    use openraft::RaftLogReader;
    for seed in 0..8 {
        let (env, mut random) = (Env::in_memory(), fastrand::Rng::with_seed(seed));
        let (mut log, mut model) = (open(&env).await, Vec::<EntryId>::new());
        let (mut term, mut applied, mut purged) = (1, 0, 0);
        for _ in 0..150 {
            let mut storage = LogStorage(log.clone(), Start::Following);
            match random.u8(..10) {
                0..4 => {
                    let new: Vec<_> =
                        (0..random.u64(1..30)).map(|offset| id(term, model.len() as u64 + offset)).collect();
                    storage.blocking_append(new.iter().map(|&id| write(id, 1)).collect::<Vec<_>>()).await.unwrap();
                    model.extend(new);
                }
                4..6 => {
                    let end = random.usize(applied..=model.len());
                    apply(&log, storage.try_get_log_entries(applied as u64..end as u64).await.unwrap()).await;
                    applied = end;
                }
                6 => {
                    model.truncate(random.usize(applied..=model.len()));
                    storage.truncate_after(model.last().map(|&id| id.into())).await.unwrap();
                    term += 1;
                }
                7..9 => {
                    let database = &log.store.database;
                    log.purgeable(LogPosition(u64::MAX));
                    if random.bool() {
                        database.flush(&[TABLE]).unwrap();
                    }
                    let end = log.purgeable(LogPosition(u64::MAX)) as usize;
                    if end > purged {
                        storage.purge(model[end - 1].into()).await.unwrap();
                        purged = end;
                    }
                    database.keep_external_records_from(log.first_needed_segment());
                    while database.step().unwrap() {}
                }
                _ => {
                    drop(storage);
                    log = reopen(log, &env).await;
                }
            }
            let entries = LogStorage(log.clone(), Start::Following).try_get_log_entries(..).await.unwrap();
            assert_eq!(
                entries.into_iter().map(|entry| entry.log_id.into()).collect::<Vec<EntryId>>(),
                model[purged..],
                "seed {seed}"
            );
            assert!(model[purged..].iter().all(|id| log.id_of(id.index) == Some(*id)), "seed {seed}");
            if let Some((&first, &last)) = model.get(purged).zip(model.last()) {
                let ends: Vec<_> =
                    model[purged..].chunk_by(|a, b| a.term == b.term).map(|it| it[it.len() - 1]).collect();
                assert_eq!(log.term_ends(first, last), ends, "seed {seed}");
            }
            assert_eq!(
                (log.hard_state().last, log.first_unapplied()),
                (model.last().copied(), applied as u64),
                "seed {seed}"
            );
        }
        assert_eq!(rows(&*reopen(log, &env).await).await, model[..applied], "seed {seed}");
    }
}

#[tokio::test]
async fn a_write_that_a_fence_rejected_stays_rejected_after_a_restart() {
    let env = Env::in_memory();
    let log = open(&env).await;
    let fence = Entry { id: id(1, 1), payload: Payload::Op(Op::Fence(TableId(5))), time: None };
    let entries = vec![write(id(1, 0), 5), fence.into(), write(id(1, 2), 5), write(id(1, 3), 6)];
    LogStorage(log.clone(), Start::Following).blocking_append(entries.clone()).await.unwrap();
    apply(&log, entries).await;
    assert_eq!(rows(&log).await, [id(1, 0), id(1, 3)]);
    assert_eq!(rows(&*reopen(log, &env).await).await, [id(1, 0), id(1, 3)]);
}
