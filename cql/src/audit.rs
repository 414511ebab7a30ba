//! The audit log: its entries, and which of them are kept. A [`Sink`] writes them. Categories and types are Cassandra's.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use serde::Serialize;

/// A kind of event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Category {
    /// Logins, and statements that lacked a permission.
    Auth,
    /// Changes of the schema, and `TRUNCATE`.
    Ddl,
    /// Statements on roles and permissions.
    Dcl,
    /// Writes.
    Dml,
    /// Reads.
    Query,
    /// The preparation of statements.
    Prepare,
    /// Statements that failed for another reason than a permission.
    Error,
    /// `USE` and `DESCRIBE`.
    Other,
    /// The actions of the admin port.
    Admin,
}

/// One event.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Entry<'a> {
    /// The role, if there is a login.
    pub user: Option<&'a str>,
    /// The client's address.
    pub source: Option<SocketAddr>,
    /// What happened, such as `CREATE_TABLE`.
    #[serde(rename = "type")]
    pub kind: &'a str,
    /// The category of that.
    pub category: Category,
    /// The keyspace that it concerns.
    #[serde(rename = "ks", skip_serializing_if = "Option::is_none")]
    pub keyspace: Option<&'a str>,
    /// The table, or other object in that keyspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scope: Option<&'a str>,
    /// The statement, without bound values or passwords.
    pub operation: &'a str,
}

/// Which values of one field pass: none of the excluded, and only the included unless that is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selection<T> {
    /// The values that pass.
    pub included: BTreeSet<T>,
    /// The values that do not.
    pub excluded: BTreeSet<T>,
}

/// Which entries are kept. An entry that lacks a field passes the selection of that field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    /// By category.
    pub categories: Selection<Category>,
    /// By keyspace.
    pub keyspaces: Selection<String>,
    /// By role.
    pub users: Selection<String>,
}

/// Where entries go.
pub trait Sink: Send + Sync {
    /// Queues an entry. It does not block.
    fn append(&self, entry: &Entry<'_>);

    /// Waits until the queue has room, or if `is_durable` until all that it has is synced or has failed.
    fn wait(&self, is_durable: bool) -> Pin<Box<dyn Future<Output = ()> + Send + '_>>;
}

/// The audit log of one [`Engine`](crate::Engine). It is off at first.
#[derive(Default)]
pub struct AuditLog {
    state: ArcSwapOption<(Arc<dyn Sink>, Filter)>,
    has_reads_or_writes: AtomicBool,
}

impl Category {
    /// Every category, with its name.
    pub const ALL: [(&str, Self); 9] = [
        ("AUTH", Self::Auth),
        ("DDL", Self::Ddl),
        ("DCL", Self::Dcl),
        ("DML", Self::Dml),
        ("QUERY", Self::Query),
        ("PREPARE", Self::Prepare),
        ("ERROR", Self::Error),
        ("OTHER", Self::Other),
        ("ADMIN", Self::Admin),
    ];
}

impl<T: Ord> Selection<T> {
    fn passes<V: Ord + ?Sized>(&self, value: &V) -> bool
    where
        T: std::borrow::Borrow<V>,
    {
        !self.excluded.contains(value) && (self.included.is_empty() || self.included.contains(value))
    }
}

impl Filter {
    fn passes(&self, entry: &Entry<'_>) -> bool {
        self.categories.passes(&entry.category)
            && entry.keyspace.is_none_or(|keyspace| self.keyspaces.passes(keyspace))
            && entry.user.is_none_or(|user| self.users.passes(user))
    }
}

impl AuditLog {
    /// Turns it on, changes its filter, or turns it off.
    pub fn set(&self, state: Option<(Arc<dyn Sink>, Filter)>) {
        let has = |category| state.as_ref().is_some_and(|(_, filter)| filter.categories.passes(&category));
        self.has_reads_or_writes.store(has(Category::Query) || has(Category::Dml), Relaxed);
        self.state.store(state.map(Arc::new));
    }

    /// Whether reads or writes are kept. They then take no shortcut.
    #[inline]
    pub(crate) fn has_reads_or_writes(&self) -> bool {
        self.has_reads_or_writes.load(Relaxed)
    }

    /// Whether any entry of a category can be kept.
    #[inline]
    pub fn has(&self, category: Category) -> bool {
        self.state.load().as_ref().is_some_and(|state| state.1.categories.passes(&category))
    }

    /// Queues an entry if it passes the filter, and returns whether it did.
    pub fn append(&self, entry: &Entry<'_>) -> bool {
        self.state
            .load()
            .as_ref()
            .filter(|state| state.1.passes(entry))
            .inspect(|state| state.0.append(entry))
            .is_some()
    }

    /// Like [`AuditLog::append`], and then waits: for reads and writes only while the log is behind, and for all others until
    /// the entry is synced.
    pub async fn record(&self, entry: &Entry<'_>) {
        if self.append(entry) {
            self.wait(!matches!(entry.category, Category::Query | Category::Dml | Category::Other)).await;
        }
    }

    pub(crate) async fn wait(&self, is_durable: bool) {
        if let Some(state) = self.state.load_full() {
            state.0.wait(is_durable).await;
        }
    }
}
