//! Roles, users, identities and permissions. Logins are off, so these are parsed only to be refused.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, value};

use super::combinators::{Rule, choice, clause, flag, list_of, separated, tag};
use super::ddl::keyspace_keyword;
use super::input::{Input, Parse};
use super::names::{function_name, name, qualified_name};
use super::properties::map;
use super::table::table_keyword;
use super::term::string;
use super::unsupported::argument_types;
use crate::syntax::ast::Access;

pub(super) fn access(input: Input<'_>) -> Parse<'_, Access> {
    alt((
        value(Access::ManageRole, alt((manage_role, manage_user))),
        value(Access::Grant, alt((grant("GRANT", "TO"), grant("REVOKE", "FROM")))),
        value(Access::List, (tag("LIST"), list)),
        value(Access::ManageIdentity, (tag("ADD IDENTITY"), flag("IF NOT EXISTS"), role, tag("TO ROLE"), role)),
        value(Access::ManageIdentity, (tag("DROP IDENTITY"), flag("IF EXISTS"), role)),
    ))
    .parse(input)
}

fn skip<'a, T>(rule: impl Rule<'a, T>) -> impl Rule<'a, ()> {
    rule.map(|_| ())
}

/// `CREATE`, `ALTER` or `DROP` of a role or a user: the first two take `options`.
fn manage<'a>(object: &'static str, options: fn(Input<'a>) -> Parse<'a, ()>) -> impl Rule<'a, ()> {
    alt((
        skip((tag("CREATE"), tag(object), flag("IF NOT EXISTS"), role, options)),
        skip((tag("ALTER"), tag(object), flag("IF EXISTS"), role, options)),
        skip((tag("DROP"), tag(object), flag("IF EXISTS"), role)),
    ))
}

fn manage_role(input: Input<'_>) -> Parse<'_, ()> {
    manage("ROLE", |input| skip(clause("WITH", separated("AND", role_option))).parse(input)).parse(input)
}

fn manage_user(input: Input<'_>) -> Parse<'_, ()> {
    manage("USER", |input| {
        let password = clause("WITH", (flag("HASHED"), tag("PASSWORD"), string));
        skip((password, opt(choice(&[("SUPERUSER", ()), ("NOSUPERUSER", ())])))).parse(input)
    })
    .parse(input)
}

fn role_option(input: Input<'_>) -> Parse<'_, ()> {
    alt((
        skip((flag("HASHED"), tag("PASSWORD ="), string)),
        skip((tag("OPTIONS ="), map)),
        skip((choice(&[("SUPERUSER =", ()), ("LOGIN =", ())]), choice(&[("TRUE", ()), ("FALSE", ())]))),
        choice(&[("ACCESS TO ALL DATACENTERS", ()), ("ACCESS FROM ALL CIDRS", ())]),
        skip((choice(&[("ACCESS TO DATACENTERS", ()), ("ACCESS FROM CIDRS", ())]), list_of("{", string, "}"))),
    ))
    .parse(input)
}

fn role(input: Input<'_>) -> Parse<'_, String> {
    alt((name, string)).parse(input)
}

fn grant<'a>(verb: &'static str, preposition: &'static str) -> impl Rule<'a, ()> {
    skip((tag(verb), alt((skip((permissions, tag("ON"), resource)), skip(role))), tag(preposition), role))
}

fn list(input: Input<'_>) -> Parse<'_, ()> {
    let listed = alt((tag("ROLES"), skip((permissions, clause("ON", resource)))));
    alt((tag("USERS"), skip((listed, clause("OF", role), flag("NORECURSIVE"))))).parse(input)
}

fn permissions(input: Input<'_>) -> Parse<'_, ()> {
    const NAMES: [&str; 10] =
        ["CREATE", "ALTER", "DROP", "SELECT", "MODIFY", "AUTHORIZE", "DESCRIBE", "EXECUTE", "UNMASK", "SELECT_MASKED"];
    fn permission(input: Input<'_>) -> Parse<'_, ()> {
        input.take("a permission", |_| NAMES.iter().any(|name| input.at(name)).then_some(()))
    }
    let named = separated(",", (permission, flag("PERMISSION")));
    alt((skip((tag("ALL"), flag("PERMISSIONS"))), skip(named))).parse(input)
}

fn resource(input: Input<'_>) -> Parse<'_, ()> {
    alt((
        skip((choice(&[("ALL TABLES IN", ()), ("ALL FUNCTIONS IN", ())]), keyspace_keyword, name)),
        choice(&[("ALL KEYSPACES", ()), ("ALL ROLES", ()), ("ALL FUNCTIONS", ()), ("ALL MBEANS", ())]),
        skip((keyspace_keyword, name)),
        skip((tag("ROLE"), role)),
        skip((tag("FUNCTION"), function_name, argument_types)),
        skip((choice(&[("MBEAN", ()), ("MBEANS", ())]), string)),
        skip((opt(table_keyword), qualified_name)),
    ))
    .parse(input)
}
