//! Makes the audit log's entries of statements.

use std::borrow::Cow;

use super::plan::{Action, Plan};
use super::planner::Planner;
use crate::audit::{AuditLog, Category, Entry};
use crate::schema::{Table, keyspace_of};
use crate::syntax::ast::{Access, Change, Direction, IdentityChange, ObjectKind};
use crate::{Error, Session, StatementRef, ddl};

/// The entry of a statement that has succeeded, made while its plan is at hand.
pub(super) struct Audited<'a> {
    kind: &'static str,
    category: Category,
    keyspace: Option<Cow<'a, str>>,
    scope: Option<Cow<'a, str>>,
    operation: Cow<'a, str>,
}

impl<'a> Audited<'a> {
    /// One for each table of a batch, and otherwise one.
    pub fn of(plan: &'a Plan) -> Vec<Self> {
        let current = plan.keyspace.as_deref();
        let new = |kind, category, keyspace: Option<&'a str>, scope: Option<&'a str>| Self {
            kind,
            category,
            keyspace: keyspace.map(Cow::from),
            scope: scope.map(Cow::from),
            operation: operation_of(plan),
        };
        let on = |kind, category, table: &'a Table| new(kind, category, Some(&table.keyspace), Some(&table.name));
        vec![match &plan.action {
            Action::Select(select) => on("SELECT", Category::Query, select.table()),
            Action::Write(write) => {
                on(if write.is_delete() { "DELETE" } else { "UPDATE" }, Category::Dml, write.table())
            }
            Action::Batch(batch) => {
                let mut tables: Vec<_> = batch.writes().iter().map(|write| write.table()).collect();
                tables.sort_by_key(|table| table.id);
                tables.dedup_by_key(|table| table.id);
                return tables.into_iter().map(|table| on("BATCH", Category::Dml, table)).collect();
            }
            Action::Use(name) => new("USE_KEYSPACE", Category::Other, Some(name), None),
            Action::Truncate(name) => new("TRUNCATE", Category::Ddl, keyspace_of(name, current).ok(), Some(&name.name)),
            Action::Ddl(statement) => {
                let (keyspace, scope) = ddl::subject_of(&statement.change, current).ok().unzip();
                new(kind_of_change(&statement.change), Category::Ddl, keyspace, scope.flatten())
            }
            Action::Describe(_) => new("DESCRIBE", Category::Other, current, None),
            Action::Access(access) => new(kind_of_access(access), Category::Dcl, None, None),
            Action::Load => new("LOAD", Category::Dml, None, None),
        }]
    }

    pub fn into_owned(self) -> Audited<'static> {
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        let Self { kind, category, keyspace, scope, operation } = self;
        Audited { kind, category, keyspace: keyspace.map(own), scope: scope.map(own), operation: own(operation) }
    }

    /// The entry of the statement's preparation.
    pub fn prepared(self) -> Self {
        Self { kind: "PREPARE_STATEMENT", category: Category::Prepare, ..self }
    }

    pub fn entry<'e>(&'e self, session: &'e Session) -> Entry<'e> {
        Entry {
            user: session.login.as_ref().map(|login| login.role()),
            source: Some(session.client_address),
            kind: self.kind,
            category: self.category,
            keyspace: self.keyspace.as_deref(),
            scope: self.scope.as_deref(),
            operation: &self.operation,
        }
    }
}

/// Queues the entry of a statement that has failed. A batch has no `statement`.
pub(super) fn audit_failure(
    log: &AuditLog,
    planner: &Planner,
    (session, statement): (&Session, Option<StatementRef<'_>>),
    error: &Error,
) {
    let (kind, category) = match error {
        Error::Unauthorized(_) => ("UNAUTHORIZED_ATTEMPT", Category::Auth),
        _ => ("REQUEST_FAILURE", Category::Error),
    };
    if log.has(category) {
        let text = statement.and_then(|statement| planner.public_text(statement)).unwrap_or_else(|| "(a batch)".into());
        // The message of a syntax error, or of one about a hash, may quote a password.
        let operation = match Planner::is_placeholder(&text) {
            true => format!("{text}; error {:#06x}", error.code()),
            false => format!("{text}; {error}"),
        };
        log.append(
            &Audited { kind, category, keyspace: None, scope: None, operation: operation.into() }.entry(session),
        );
    }
}

/// A statement that has a password is spelled anew, without that.
fn operation_of(plan: &Plan) -> Cow<'_, str> {
    let (verb, name, options) = match &plan.action {
        Action::Access(access) if access.has_secret() => match &**access {
            Access::CreateRole(name, options, _) => ("CREATE", name, options),
            Access::AlterRole(name, options, _) => ("ALTER", name, options),
            _ => return "".into(),
        },
        _ => return plan.text.as_str().into(),
    };
    let flags = [("LOGIN", options.login), ("SUPERUSER", options.superuser)];
    let flags: String = flags.iter().filter_map(|(name, value)| Some(format!(" AND {name} = {}", (*value)?))).collect();
    format!("{verb} ROLE {} WITH PASSWORD = '*******'{flags}", crate::syntax::quote_string(name)).into()
}

fn kind_of_change(change: &Change) -> &'static str {
    match change {
        Change::CreateKeyspace(..) => "CREATE_KEYSPACE",
        Change::AlterKeyspace(..) => "ALTER_KEYSPACE",
        Change::DropKeyspace(_) => "DROP_KEYSPACE",
        Change::CreateTable(_) | Change::CopyTable(_) => "CREATE_TABLE",
        Change::AlterTable(..) => "ALTER_TABLE",
        Change::CreateType(..) => "CREATE_TYPE",
        Change::AlterType(..) => "ALTER_TYPE",
        Change::CreateIndex(_) => "CREATE_INDEX",
        Change::CreateView(_) => "CREATE_VIEW",
        Change::AlterView(_) | Change::AlterViewOptions(..) => "ALTER_VIEW",
        Change::CreateUnsupported(ObjectKind::Aggregate, _) => "CREATE_AGGREGATE",
        Change::CreateUnsupported(..) => "CREATE_FUNCTION",
        Change::CreateTrigger(_) => "CREATE_TRIGGER",
        Change::DropTrigger(..) => "DROP_TRIGGER",
        Change::Drop(ObjectKind::Table, _) => "DROP_TABLE",
        Change::Drop(ObjectKind::Type, _) => "DROP_TYPE",
        Change::Drop(ObjectKind::Index, _) => "DROP_INDEX",
        Change::Drop(ObjectKind::View, _) => "DROP_VIEW",
        Change::Drop(ObjectKind::Function, _) => "DROP_FUNCTION",
        Change::Drop(ObjectKind::Aggregate, _) => "DROP_AGGREGATE",
    }
}

fn kind_of_access(access: &Access) -> &'static str {
    match access {
        Access::CreateRole(..) => "CREATE_ROLE",
        Access::AlterRole(..) => "ALTER_ROLE",
        Access::DropRole(..) => "DROP_ROLE",
        Access::Membership(Direction::Grant, ..) | Access::Grant(Direction::Grant, ..) => "GRANT",
        Access::Membership(Direction::Revoke, ..) | Access::Grant(Direction::Revoke, ..) => "REVOKE",
        Access::ListRoles(_) => "LIST_ROLES",
        Access::ListUsers => "LIST_USERS",
        Access::ListPermissions(..) => "LIST_PERMISSIONS",
        Access::AddIdentity | Access::Identity(IdentityChange::Add { .. }) => "CREATE_IDENTITY",
        Access::DropIdentity(_) | Access::Identity(IdentityChange::Drop { .. }) => "DROP_IDENTITY",
    }
}
