//! The names that earlier releases exported, for code that still uses them.

use crate::{Database, Intent, LogOffset, LogPosition, Namespace, Result, Snapshot, TableId};
pub use crate::{
    ExternalRecord as Note, LogOffset as Place, Namespace as Area, PartitionRange as Covered,
    RecordDecoder as Interpreter, RowSelection as Slice,
};

impl Namespace {
    /// The old name of [`Namespace::cache_only`].
    #[inline]
    pub fn hollow(self) -> Self {
        self.cache_only()
    }

    /// The old name of [`Namespace::is_cache_only`].
    #[inline]
    pub fn is_hollow(self) -> bool {
        self.is_cache_only()
    }
}

impl TableId {
    /// The old name of [`TableId::namespace`].
    #[inline]
    pub fn area(self) -> Namespace {
        self.namespace()
    }

    /// The old name of [`TableId::without_namespace`].
    #[inline]
    pub fn whole(self) -> Self {
        self.without_namespace()
    }
}

impl Database {
    /// The old name of [`Database::prefetch`].
    #[inline]
    pub fn foresee(&self, intents: &[Intent<'_>]) {
        self.prefetch(intents);
    }

    /// The old name of [`Database::auto_snapshot`].
    #[inline]
    pub fn safeguard(&self, cause: &str, tables: &[TableId]) -> Result<Option<Snapshot>> {
        self.auto_snapshot(cause, tables)
    }

    /// The old name of [`Database::needs_auto_snapshot`].
    #[inline]
    pub fn needs_safeguard(&self, tables: &[TableId]) -> bool {
        self.needs_auto_snapshot(tables)
    }

    /// The old name of [`Database::check_free_space`].
    #[inline]
    pub fn check_room(&self) -> Result<()> {
        self.check_free_space()
    }

    /// The old name of [`Database::read_external_records`].
    #[inline]
    pub fn read_notes(&self, offset: LogOffset, length: u64, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.read_external_records(offset, length, visit)
    }

    /// The old name of [`Database::keep_external_records_from`].
    #[inline]
    pub fn keep_notes_from(&self, position: LogPosition) {
        self.keep_external_records_from(position);
    }
}
