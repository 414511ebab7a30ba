//! The names that earlier releases exported. Each submodule is re-exported by the module of its name.

use std::sync::Arc;

use terrace_storage::Mutation;
use terrace_storage::store::QueryEngine;

use crate::access::Login;
use crate::schema::SchemaRegistry;
use crate::{Engine, Result, Store, Value, system};

pub mod root {
    pub use terrace_storage::store::schema::{replication_in, reset_index_builds as forget_builds};
    pub use terrace_storage::store::{
        LatchGuard as Hold, ReadOptions as Reading, ShortfallKind as Lack, StoreFuture as Pending,
        WriteOptions as Writing, read_error as failed_read, write_error as failed_write,
    };

    pub use crate::{PREFETCH_DEPTH as FORESIGHT, Reservation as Share};
}

pub mod engine {
    pub use crate::context::PreparedStatement;
    pub use crate::{
        BatchEntry, Budget, ChangeKind, ChangeTarget, Consistency, FORESIGHT, Guardrails, Limits, NodeInfo, Options,
        Outcome, Prepared, Response, ResultColumns, Reuse, Rows, SchemaChange, Session, Share, StatementClass,
        StatementRef,
    };

    /// One execution of one statement. Its other fields and its methods come through `Deref`.
    pub struct Context<'a> {
        /// The engine that runs the statement.
        pub engine: &'a crate::Engine,
        inner: crate::context::Context<'a>,
    }

    impl Context<'_> {
        /// The options for the statement's reads.
        pub fn reading(&self) -> crate::ReadOptions {
            self.read_options()
        }
    }

    impl<'a> std::ops::Deref for Context<'a> {
        type Target = crate::context::Context<'a>;

        fn deref(&self) -> &Self::Target {
            &self.inner
        }
    }
}

pub mod restrictions {
    /// Primary keys, between their CQL values and the bytes that storage sorts.
    pub mod keys {
        pub use crate::keys::*;
    }
}

pub mod schema {
    pub use terrace_storage::store::schema::replication_in;

    pub use crate::schema::SchemaRegistry as Catalog;
}

pub mod term {
    pub use crate::term::EvalBudget as Held;
}

pub mod select {
    pub use crate::select::RowLayout as Layout;
}

pub mod syntax {
    pub use crate::schema::type_of_class;
}

impl SchemaRegistry {
    /// Loads the schema from `store`, to read it. A new store is given a host id.
    pub async fn open(store: &dyn Store) -> Result<Self> {
        Self::load(store, 0, system::keyspaces).await
    }
}

impl Engine {
    /// The old name of [`Engine::schema`].
    pub fn catalog(&self) -> &SchemaRegistry {
        self.schema()
    }

    /// The old name of [`Engine::prefetch`].
    #[inline]
    pub fn foresee<'a, V>(&self, executions: impl Iterator<Item = (&'a [u8], V)>)
    where
        V: Iterator<Item = Value<'a>> + Clone,
    {
        self.prefetch(executions);
    }

    /// The old name of [`Engine::is_result_budget_contended`].
    pub fn lacks_room_for_results(&self) -> bool {
        self.is_result_budget_contended()
    }

    /// The old name of [`Engine::cached_login`].
    pub fn recall_login(&self, name: &str, password: &[u8]) -> Option<Arc<Login>> {
        self.cached_login(name, password)
    }

    /// The old name of [`QueryEngine::reload_schema`].
    pub async fn follow_store(&self) -> Result<()> {
        self.reload_schema().await
    }

    /// The old name of [`QueryEngine::store_trace`].
    pub fn adopt_trace(&self, trace: &str) {
        self.store_trace(trace);
    }

    /// Checks a mutation against its tables' indexes, and returns a `schema` for its options. Indexes need no entries.
    pub fn add_index_entries(&self, mutation: &mut Mutation) -> Result<u64> {
        self.check_indexed_values(mutation).map(|()| self.schema().current().next_table_id)
    }
}
