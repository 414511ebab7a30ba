//! Carries roles over, with their passwords' hashes, their members and their permissions.

use anyhow::Result;

use super::connection::Connection;
use super::page::{elements, text};
use super::quoting::{literal, quote};

/// Its password is often still the well-known one.
const DEFAULT_ROLE: &str = "cassandra";

/// Creates the roles that Terrace lacks. One that it has keeps its password, and gets the permissions. Returns what is not
/// carried over, each with the reason.
pub fn copy(from: &mut Connection<'_>, to: &mut Connection<'_>) -> Result<Vec<String>> {
    let query = "SELECT role, can_login, is_superuser, salted_hash, member_of FROM system_auth.roles";
    let mut roles = match from.attempt(query)? {
        Ok(roles) => roles,
        Err(reason) => return Ok(vec![format!("the roles and their permissions: {reason}")]),
    };
    roles.retain(|role| role.len() == 5 && text(&role[0]) != DEFAULT_ROLE);
    if roles.is_empty() {
        return Ok(Vec::new());
    }
    if let Err(reason) = to.attempt("LIST ROLES")? {
        let names: Vec<_> = roles.iter().map(|role| text(&role[0])).collect();
        return Ok(vec![format!("the roles {names:?} and their permissions: {reason}")]);
    }
    let (mut left_out, mut grants) = (Vec::new(), Vec::new());
    let mut run = |what: String, statement: String| {
        left_out.extend(to.attempt(&statement)?.err().map(|reason| format!("{what}: {reason}")));
        anyhow::Ok(())
    };
    for role in &roles {
        let (name, [login, superuser]) = (text(&role[0]), [1, 2].map(|at| role[at].as_deref() == Some(&[1])));
        let password = role[3].as_ref().map(|_| format!(" AND HASHED PASSWORD = {}", literal(&text(&role[3]))));
        let options = format!("LOGIN = {login} AND SUPERUSER = {superuser}{}", password.unwrap_or_default());
        run(format!("role {name}"), format!("CREATE ROLE IF NOT EXISTS {} WITH {options}", literal(&name)))?;
        grants.extend(elements(&role[4])?.iter().map(|granted| (text(granted), name.clone())));
    }
    let members = "SELECT role, member FROM system_auth.role_members";
    let mut failures = Vec::new();
    let permissions = from.attempt("SELECT role, resource, permissions FROM system_auth.role_permissions")?;
    let permissions =
        permissions.map_err(|reason| failures.push(format!("the permissions: {reason}"))).unwrap_or_default();
    for row in permissions.iter().filter(|row| row.len() == 3 && text(&row[0]) != DEFAULT_ROLE) {
        let (role, path) = (text(&row[0]), text(&row[1]));
        let Some(resource) = resource(&path) else {
            failures.push(format!("the permissions of {role} on {path}: Terrace has no such thing"));
            continue;
        };
        for permission in elements(&row[2])?
            .iter()
            .map(text)
            .filter(|it| it.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_'))
        {
            run(
                format!("the permissions of {role} on {path}"),
                format!("GRANT {permission} ON {resource} TO {}", literal(&role)),
            )?;
        }
    }
    // A role that is granted again is refused.
    let held = to.attempt(members)?.unwrap_or_default();
    grants.retain(|(role, member)| !held.iter().any(|row| row.iter().map(text).eq([role, member].map(String::clone))));
    for (role, member) in grants {
        let refusal = to.attempt(&format!("GRANT {} TO {}", literal(&role), literal(&member)))?.err();
        failures.extend(refusal.map(|reason| format!("the role {role} of {member}: {reason}")));
    }
    left_out.extend(failures);
    left_out.dedup();
    Ok(left_out)
}

/// What `GRANT` calls a resource of `system_auth`.
fn resource(path: &str) -> Option<String> {
    if let Some(role) = path.strip_prefix("roles/") {
        return Some(format!("ROLE {}", literal(role)));
    }
    Some(match path.split('/').collect::<Vec<_>>()[..] {
        ["roles"] => "ALL ROLES".into(),
        ["data"] => "ALL KEYSPACES".into(),
        ["data", keyspace] => format!("KEYSPACE {}", quote(keyspace)),
        ["data", keyspace, "*"] => format!("ALL TABLES IN KEYSPACE {}", quote(keyspace)),
        ["data", keyspace, table] => format!("TABLE {}.{}", quote(keyspace), quote(table)),
        ["functions"] => "ALL FUNCTIONS".into(),
        ["functions", keyspace] => format!("ALL FUNCTIONS IN KEYSPACE {}", quote(keyspace)),
        _ => return None,
    })
}

/// Whether the import's login sees the values of a table's masked columns.
pub fn may_unmask(from: &mut Connection<'_>, keyspace: &str, table: &str) -> Result<bool> {
    let Some(role) = from.role().map(literal) else { return Ok(true) };
    let roles = from.attempt(&format!("LIST ROLES OF {role}"))?.unwrap_or_default();
    if roles.iter().any(|row| row.get(1).is_some_and(|is_superuser| is_superuser.as_deref() == Some(&[1]))) {
        return Ok(true);
    }
    Ok(match from.attempt(&format!("LIST UNMASK ON TABLE {}.{} OF {role}", quote(keyspace), quote(table)))? {
        Ok(permissions) => !permissions.is_empty(),
        Err(reason) => reason.contains("AllowAllAuthorizer"),
    })
}
