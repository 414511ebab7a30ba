//! The statements on roles and permissions: `manage` changes them, and `list` shows them.

mod list;
mod manage;

use crate::context::Context;
use crate::request::Outcome;
use crate::syntax::ast::Access;
use crate::{Error, Result, invalid};

/// Runs a statement about roles or permissions, with `current` as the keyspace in use.
pub(crate) async fn execute(statement: &Access, current: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
    let schema = cx.schema();
    let Some(rights) = cx.rights(&schema)? else {
        return Err(match statement.has_secret() {
            true => invalid!("logins are off, so a role cannot have a password or options; set auth.enabled"),
            false => Error::Unauthorized("roles and permissions need a login; set auth.enabled".into()),
        });
    };
    match statement {
        Access::ListRoles(listing) => list::roles(listing, &rights, &schema),
        Access::ListUsers => list::users(&rights, &schema),
        Access::ListPermissions(permissions, resource, listing) => {
            let resource = resource.as_ref().map(|name| name.resolve(current)).transpose()?;
            list::permissions(*permissions, resource, listing, &rights, &schema)
        }
        _ => manage::execute(statement, current, cx).await.map(|()| Outcome::Void),
    }
}
