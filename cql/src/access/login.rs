//! Turning logins on, and logging in.

use std::sync::Arc;

use super::{Authorizer, Login, Roles};
use crate::password::{Hash, Hasher};
use crate::syntax::ast::Password;
use crate::{Result, misconfigured};

/// The role that a new database starts with.
const FIRST_ROLE: &str = "cassandra";

/// The settings for logins. This has no `Debug`, because of the password.
pub struct LoginOptions {
    /// The password of the role `cassandra`, which is created if there are no roles.
    pub superuser_password: Option<String>,
    /// Whether to make `cassandra` a superuser with that password even if there are roles.
    pub reset_superuser: bool,
    /// The cost of new hashes, within [`HASH_COSTS`](super::HASH_COSTS).
    pub hash_cost: u32,
}

/// Turns logins on. If the role `cassandra` must be set up, returns the hash of its password for [`set_up_superuser`].
pub(crate) async fn enable(authorizer: &Authorizer, options: LoginOptions) -> Result<Option<Arc<Hash>>> {
    let hasher = authorizer.hasher.get_or_init(|| Hasher::new(options.hash_cost));
    if !options.reset_superuser && authorizer.schema.current().roles.iter().next().is_some() {
        return Ok(None);
    }
    let password = options.superuser_password.ok_or_else(|| {
        misconfigured!("set auth.superuser_password, to give the role {FIRST_ROLE} its password; none is built in")
    })?;
    hasher.hash(&Password::Plain(password)).await.map(Some)
}

/// Makes `cassandra` a superuser who can log in with this password.
pub(crate) fn set_up_superuser(roles: &mut Roles, hash: Arc<Hash>) {
    let role = roles.entry(FIRST_ROLE);
    (role.can_login, role.is_superuser, role.hash) = (true, true, Some(hash));
}

/// Logs in without hashing, if this password has been verified before.
pub(crate) fn from_cache(authorizer: &Authorizer, name: &str, password: &[u8]) -> Option<Arc<Login>> {
    login_if(authorizer, name, password, |hash| hash.is_cached_match(password))
}

/// Logs in as the role of the first of a certificate's names that stands for one.
pub(crate) fn by_identity(authorizer: &Authorizer, identities: &[String]) -> Option<Arc<Login>> {
    let schema = authorizer.schema.current();
    let (name, role) = identities.iter().find_map(|identity| schema.roles.with_identity(identity))?;
    authorizer.login(name, role.id, &schema)
}

/// Checks a password. This takes about as long whether or not the role exists.
pub(crate) async fn verify(authorizer: &Authorizer, name: &str, password: &[u8]) -> Option<Arc<Login>> {
    let hash = authorizer.schema.current().roles.get(name).and_then(|role| role.hash.clone());
    let is_correct = authorizer.hasher().ok()?.verify(password, hash.clone()).await;
    // The password may have been changed meanwhile.
    login_if(authorizer, name, password, |current| is_correct && hash.as_deref() == Some(current))
}

fn login_if(
    authorizer: &Authorizer,
    name: &str,
    password: &[u8],
    matches: impl FnOnce(&Hash) -> bool,
) -> Option<Arc<Login>> {
    let schema = authorizer.schema.current();
    let role =
        schema.roles.get(name).filter(|role| !password.is_empty() && role.hash.as_deref().is_some_and(matches))?;
    authorizer.login(name, role.id, &schema)
}
