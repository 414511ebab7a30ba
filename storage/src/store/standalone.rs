//! The [`Store`] of a node that is in no cluster: its own database.

use std::pin::Pin;

use super::{
    Consistency, Error, Indexed, ReadOptions, SizeEstimate, Store, StoreFuture, WriteOptions, read_error, write_error,
};
use crate::{
    Command, Database, Intent, KeyRef, Metadata, Mutation, Partition, PartitionVisitor, Piece, Read, Scan, ScanPage,
    Span, TableId, Timestamp, WantedRange,
};

impl Store for Database {
    fn indexed(&self) -> Option<&dyn Indexed> {
        Some(self)
    }

    fn now(&self) -> Timestamp {
        self.env().clock.now()
    }

    fn wait_until(&self, time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        self.env().clock.wait_until(time)
    }

    fn metadata(&self) -> Metadata {
        Database::metadata(self)
    }

    fn metadata_entry(&self, name: &str) -> Option<Vec<u8>> {
        Database::metadata_entry(self, name)
    }

    fn command(&self, command: Command) -> StoreFuture<'_, ()> {
        Box::pin(async { Database::command(self, command).await.map_err(write_error) })
    }

    fn safeguard(&self, cause: String, tables: Vec<TableId>) -> StoreFuture<'_, Option<String>> {
        let database = self.clone();
        Box::pin(async move {
            if !database.needs_auto_snapshot(&tables) {
                return Ok(None);
            }
            let snapshot =
                tokio::task::spawn_blocking(move || Database::auto_snapshot(&database, &cause, &tables)).await;
            match snapshot.map_err(|error| Error::Server(error.to_string()))? {
                Ok(_) => Ok(None),
                // Dropping a table is how an operator frees space, and a snapshot would keep the files.
                Err(crate::Error::Full(_)) => {
                    tracing::warn!("a table is dropped or truncated with no snapshot, as the disk is full");
                    Ok(Some("No snapshot was taken first, as the disk is full".into()))
                }
                Err(error) => Err(Error::WriteFailure(format!("nothing was removed, as its snapshot failed: {error}"))),
            }
        })
    }

    fn write(&self, mutation: Mutation, _: WriteOptions, guard: Option<Box<dyn Send>>) -> StoreFuture<'_, ()> {
        Box::pin(async {
            match guard {
                Some(guard) => self.write_holding(mutation, guard).await.map_err(write_error),
                None => Database::write(self, mutation).await.map_err(write_error),
            }
        })
    }

    fn peek(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        _: Consistency,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        Database::peek(self, table, key, span, visit);
    }

    fn peek_rows(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        _: Consistency,
        visit: &mut dyn FnMut(Partition<'_>, Span<'_>),
    ) {
        Database::peek_rows(self, table, key, want, visit);
    }

    fn peek_scan(&self, scan: &Scan, visit: PartitionVisitor<'_>) -> Option<()> {
        Database::peek_scan(self, scan, visit)
    }

    fn foresee(&self, intents: &[Intent<'_>]) {
        Database::prefetch(self, intents);
    }

    fn read(&self, read: Read, _: ReadOptions) -> StoreFuture<'_, Piece> {
        Box::pin(async { Database::read(self, read).await.map_err(read_error) })
    }

    fn scan(&self, scan: Scan, _: ReadOptions) -> StoreFuture<'_, ScanPage> {
        Box::pin(async { Database::scan(self, scan).await.map_err(read_error) })
    }

    fn estimate(&self, table: TableId) -> SizeEstimate {
        self.table_status(table).map_or_else(SizeEstimate::default, |status| SizeEstimate {
            partitions: status.partitions,
            bytes: status.data_bytes + status.memtable_bytes as u64,
        })
    }
}
