//! Checks what a session may do.
//!
//! With logins on, a session that has no [`Login`] may do nothing, and neither may one whose role has been dropped or
//! can no longer log in.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use uuid::Uuid;

use super::Session;
use super::rights::Rights;
use crate::password::Hasher;
use crate::schema::{Schema, SchemaRegistry, Table};
use crate::syntax::ast::Permissions;
use crate::{Error, Result};

/// A session's role, with its rights as last computed. Each connection has its own, so that cores do not contend for
/// the reference count.
#[derive(Debug)]
pub struct Login {
    /// The [`Schema::generation`] that `rights` are for.
    generation: u64,
    rights: Arc<Rights>,
}

impl Login {
    /// Whether the role was a superuser, or had been granted one, when this login was made.
    pub fn is_superuser(&self) -> bool {
        self.rights.is_superuser
    }

    /// The name of the role.
    pub fn role(&self) -> &str {
        &self.rights.role
    }

    pub(crate) fn role_id(&self) -> Uuid {
        self.rights.role_id
    }
}

/// Checks sessions against the roles of the current schema. `known` is a leaf lock.
pub(crate) struct Authorizer {
    pub(super) schema: Arc<SchemaRegistry>,
    /// Set when logins are turned on.
    pub(super) hasher: OnceLock<Hasher>,
    /// A generation of the schema, and the rights that have been computed for it.
    known: Mutex<(u64, HashMap<Uuid, Arc<Rights>>)>,
}

impl Authorizer {
    pub fn new(schema: Arc<SchemaRegistry>) -> Self {
        Self { schema, hasher: OnceLock::new(), known: Mutex::default() }
    }

    /// Whether logins are required.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.hasher.get().is_some()
    }

    pub fn hasher(&self) -> Result<&Hasher> {
        self.hasher.get().ok_or_else(|| Error::Unauthorized("logins are off".into()))
    }

    /// The rights of a role, unless it is gone or cannot log in.
    fn role_rights(&self, name: &str, id: Uuid, schema: &Schema) -> Option<Arc<Rights>> {
        schema.roles.get(name).filter(|role| role.id == id && role.can_login)?;
        let compute = || Arc::new(Rights::new(name, id, schema));
        let (generation, known) = &mut *self.known.lock();
        if *generation < schema.generation {
            *generation = schema.generation;
            known.clear();
        }
        Some(if *generation == schema.generation { known.entry(id).or_insert_with(compute).clone() } else { compute() })
    }

    pub(super) fn login(&self, name: &str, id: Uuid, schema: &Schema) -> Option<Arc<Login>> {
        self.role_rights(name, id, schema).map(|rights| Arc::new(Login { generation: schema.generation, rights }))
    }

    /// Brings a session's login up to date, which keeps its checks quick. Fails if the session has lost its role.
    #[inline]
    pub fn refresh(&self, session: &mut Session) -> Result<()> {
        match &mut session.login {
            Some(login) if login.generation != self.schema.generation() => self.renew(login),
            _ => Ok(()),
        }
    }

    #[cold]
    fn renew(&self, login: &mut Arc<Login>) -> Result<()> {
        let renewed = self.login(&login.rights.role, login.role_id(), &self.schema.current());
        *login = renewed.ok_or_else(|| lost(login))?;
        Ok(())
    }

    /// Whether a session may use a table in this way, as far as can be told without a lock or an allocation.
    #[inline]
    pub fn allows_fast(&self, session: &Session, table: &Table, needed: Permissions) -> bool {
        match &session.login {
            None => !self.is_on(),
            Some(login) => login.generation >= self.schema.generation() && login.rights.allows(table.id, needed),
        }
    }

    /// Fails unless a session may use a table in this way.
    #[inline]
    pub fn authorize(&self, session: &Session, table: &Table, needed: Permissions) -> Result<()> {
        if self.allows_fast(session, table, needed) { Ok(()) } else { self.authorize_anew(session, table, needed) }
    }

    #[cold]
    fn authorize_anew(&self, session: &Session, table: &Table, needed: Permissions) -> Result<()> {
        let schema = self.schema.current();
        self.rights(session, &schema)?.map_or(Ok(()), |rights| rights.require_on_table(needed, table, &schema))
    }

    /// Fails unless a session is logged in, or logins are off.
    pub fn check_login(&self, session: &Session) -> Result<()> {
        if self.is_on() { self.rights(session, &self.schema.current()).map(drop) } else { Ok(()) }
    }

    /// What a session may do at this version of the schema; `None` if logins are off.
    pub fn rights(&self, session: &Session, schema: &Schema) -> Result<Option<Arc<Rights>>> {
        match &session.login {
            None if self.is_on() => Err(Error::Unauthorized("You have not logged in".into())),
            None => Ok(None),
            Some(login) => {
                self.role_rights(&login.rights.role, login.role_id(), schema).map(Some).ok_or_else(|| lost(login))
            }
        }
    }
}

fn lost(login: &Login) -> Error {
    Error::Unauthorized(format!("the role {} has been dropped, or can no longer log in", login.rights.role))
}
