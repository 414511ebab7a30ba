//! Roles, users, identities and permissions. Logins are off, so these are parsed only to be refused.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, value};

use super::combinators::{Rule, choice, clause, flag, list_of, separated, tag};
use super::input::{Input, Parse};
use super::names::{function_name, name, qualified_name};
use super::properties::map;
use super::table::table_keyword;
use super::term::string;
use super::unsupported::argument_types;
use crate::syntax::ast::Access;

pub(super) fn access(input: Input<'_>) -> Parse<'_, Access> {
    let others = alt((
        grant("GRANT", "TO"),
        grant("REVOKE", "FROM"),
        skip((tag("LIST"), list)),
        skip((tag("ADD IDENTITY"), flag("IF NOT EXISTS"), role, tag("TO ROLE"), role)),
        skip((tag("DROP"), choice(&[("ROLE", ()), ("USER", ()), ("IDENTITY", ())]), flag("IF EXISTS"), role)),
    ));
    alt((define("ROLE", role_options), define("USER", user_options), value(Access::Other, others))).parse(input)
}

fn skip<'a, T>(rule: impl Rule<'a, T>) -> impl Rule<'a, ()> {
    rule.map(|_| ())
}

/// `CREATE` or `ALTER` of a role or a user. `options` tells whether there are credentials among them.
fn define<'a>(object: &'static str, options: fn(Input<'a>) -> Parse<'a, bool>) -> impl Rule<'a, Access> {
    let verb =
        alt(((tag("CREATE"), tag(object), flag("IF NOT EXISTS")), (tag("ALTER"), tag(object), flag("IF EXISTS"))));
    (verb, role, options).map(|(_, _, credentials)| if credentials { Access::SetsCredentials } else { Access::Other })
}

fn user_options(input: Input<'_>) -> Parse<'_, bool> {
    let password = clause("WITH", (flag("HASHED"), tag("PASSWORD"), string));
    (password, opt(choice(&[("SUPERUSER", ()), ("NOSUPERUSER", ())])))
        .map(|(password, _)| password.is_some())
        .parse(input)
}

fn role_options(input: Input<'_>) -> Parse<'_, bool> {
    let credentials = alt((skip((flag("HASHED"), tag("PASSWORD ="), string)), skip((tag("OPTIONS ="), map))));
    let rights = alt((
        skip((choice(&[("SUPERUSER =", ()), ("LOGIN =", ())]), choice(&[("TRUE", ()), ("FALSE", ())]))),
        choice(&[("ACCESS TO ALL DATACENTERS", ()), ("ACCESS FROM ALL CIDRS", ())]),
        skip((choice(&[("ACCESS TO DATACENTERS", ()), ("ACCESS FROM CIDRS", ())]), list_of("{", string, "}"))),
    ));
    clause("WITH", separated("AND", alt((value(true, credentials), value(false, rights)))))
        .map(|options| options.unwrap_or_default().contains(&true))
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
        skip((choice(&[("ALL TABLES IN", ()), ("ALL FUNCTIONS IN", ())]), tag("KEYSPACE"), name)),
        choice(&[("ALL KEYSPACES", ()), ("ALL ROLES", ()), ("ALL FUNCTIONS", ()), ("ALL MBEANS", ())]),
        skip((tag("KEYSPACE"), name)),
        skip((tag("ROLE"), role)),
        skip((tag("FUNCTION"), function_name, argument_types)),
        skip((choice(&[("MBEAN", ()), ("MBEANS", ())]), string)),
        skip((opt(table_keyword), qualified_name)),
    ))
    .parse(input)
}
